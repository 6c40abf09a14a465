/** Reads and sets the async context that `AsyncLocalStorage` lives in. */
export interface ContextAccess {
  getAsyncContext(): unknown;
  setAsyncContext(context: unknown): void;
  /** What `AsyncLocalStorage` is built on. `enter` gives the context that it replaces. */
  AsyncVariable?: new () => { get(): unknown; enter(value: unknown): unknown };
}

function findContextAccess(): ContextAccess | undefined {
  const { Deno: deno } = globalThis as {
    Deno?:
      & { internal?: symbol }
      & Record<symbol, { core?: Partial<ContextAccess> } | undefined>;
  };
  const { getAsyncContext, setAsyncContext, AsyncVariable } =
    (deno?.internal && deno[deno.internal]?.core) ?? {};
  return getAsyncContext && setAsyncContext &&
    { getAsyncContext, setAsyncContext, AsyncVariable };
}

/** Only Deno has these functions, and it does not promise them, so nothing but speed depends on them. */
export const contextAccess: ContextAccess | undefined =
  /* @__PURE__ */ findContextAccess();
