// Carries OpenTelemetry's context to another thread or process, through the API's global registry.

/** The headers that the registered propagator writes, such as `traceparent` and `baggage`. */
export type TraceContext = Readonly<Record<string, string>>;

interface Context {
  deleteValue(key: symbol): Context;
}

interface Registry {
  readonly context?: {
    active(): Context;
    with<T>(context: Context, fn: () => T): T;
  };
  readonly propagation?: {
    inject(context: Context, carrier: TraceContext, setter: unknown): void;
    extract(context: Context, carrier: TraceContext, getter: unknown): Context;
  };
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

/** Read at each use, since an SDK may be registered at any time. */
function registry(): Registry | undefined {
  return (globalThis as { [REGISTRY]?: Registry })[REGISTRY];
}

/** The context of the running code, or `undefined` if there is none to pass on. */
export function currentTrace(): TraceContext | undefined {
  const api = registry();
  if (!api?.context || !api.propagation) return undefined;
  const trace = {};
  api.propagation.inject(api.context.active(), trace, HEADERS);
  return Object.keys(trace).length > 0 ? trace : undefined;
}

/** Calls `fn` with the span and baggage of `trace`, or with none, in place of the running code's. */
export function runInTrace<T>(trace: TraceContext | undefined, fn: () => T): T {
  const api = registry();
  if (!api?.context || !api.propagation) return fn();
  // An inline task is in its submitter's context already, and that has the span itself, not its ids.
  if (JSON.stringify(currentTrace()) === JSON.stringify(trace)) return fn();
  const bare = api.context.active().deleteValue(SPAN).deleteValue(BAGGAGE);
  return api.context.with(
    api.propagation.extract(bare, trace ?? {}, HEADERS),
    fn,
  );
}
