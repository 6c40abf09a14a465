// Carries OpenTelemetry's context to another thread or process, through the API's global registry.

/** The headers that the registered propagator writes, such as `traceparent` and `baggage`. */
export type TraceContext = Readonly<Record<string, string>>;

interface Context {
  getValue(key: symbol): unknown;
  setValue(key: symbol, value: unknown): Context;
  deleteValue(key: symbol): Context;
}

interface Span {
  spanContext(): { traceId: string; spanId: string; traceFlags: number };
}

interface Propagator {
  inject(
    context: Context,
    carrier: Record<string, string>,
    setter: unknown,
  ): void;
  extract(context: Context, carrier: TraceContext, getter: unknown): Context;
}

interface Registry {
  readonly context?: {
    active(): Context;
    with<T>(context: Context, fn: () => T): T;
  };
  readonly propagation?: Propagator;
}

// Every 1.x copy of the API, and Deno, agree on these keys.
const REGISTRY = /* @__PURE__ */ Symbol.for("opentelemetry.js.api.1");
const SPAN = /* @__PURE__ */ Symbol.for("OpenTelemetry Context Key SPAN");
const BAGGAGE = /* @__PURE__ */ Symbol.for("OpenTelemetry Baggage Key");

const HEADERS = {
  keys: (carrier: TraceContext): string[] => Object.keys(carrier),
  get: (carrier: TraceContext, key: string): string | undefined => carrier[key],
  set(carrier: Record<string, string>, key: string, value: string): void {
    carrier[key] = value;
  },
};

/** A span of another thread. It can be a parent, and ignores what it is told. */
function remoteSpan(traceId: string, spanId: string, traceFlags: number): Span {
  const ignore = (): Span => span;
  const span = {
    spanContext: () => ({ traceId, spanId, traceFlags, isRemote: true }),
    isRecording: () => false,
    addEvent: ignore,
    addLink: ignore,
    addLinks: ignore,
    end: ignore,
    recordException: ignore,
    setAttribute: ignore,
    setAttributes: ignore,
    setStatus: ignore,
    updateName: ignore,
  };
  return span;
}

/** The W3C `traceparent` header, for where no propagator is registered, as on Deno 2.5. */
const TRACEPARENT: Propagator = {
  inject(context, carrier): void {
    const span = context.getValue(SPAN) as Span | undefined;
    if (!span) return;
    const { traceId, spanId, traceFlags } = span.spanContext();
    const flags = traceFlags.toString(16).padStart(2, "0");
    carrier.traceparent = `00-${traceId}-${spanId}-${flags}`;
  },
  extract(context, { traceparent = "" }): Context {
    const [, traceId, spanId, flags] =
      /^00-([\da-f]{32})-([\da-f]{16})-([\da-f]{2})$/.exec(traceparent) ?? [];
    if (!traceId || !spanId || !flags) return context;
    return context.setValue(
      SPAN,
      remoteSpan(traceId, spanId, parseInt(flags, 16)),
    );
  },
};

/** Read at each use, since an SDK may be registered at any time. */
function registry(): Registry | undefined {
  return (globalThis as { [REGISTRY]?: Registry })[REGISTRY];
}

/** The context of the running code, or `undefined` if there is none to pass on. */
export function currentTrace(): TraceContext | undefined {
  const api = registry();
  if (!api?.context) return undefined;
  const trace = {};
  (api.propagation ?? TRACEPARENT).inject(api.context.active(), trace, HEADERS);
  return Object.keys(trace).length > 0 ? trace : undefined;
}

/** Calls `fn` with the span and baggage of `trace`, or with none, in place of the running code's. */
export function runInTrace<T>(trace: TraceContext | undefined, fn: () => T): T {
  const api = registry();
  if (!api?.context) return fn();
  // An inline task is in its submitter's context already, and that has the span itself, not its ids.
  if (JSON.stringify(currentTrace()) === JSON.stringify(trace)) return fn();
  const bare = api.context.active().deleteValue(SPAN).deleteValue(BAGGAGE);
  return api.context.with(
    (api.propagation ?? TRACEPARENT).extract(bare, trace ?? {}, HEADERS),
    fn,
  );
}
