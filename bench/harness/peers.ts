// Peers that need care to load.

type Multithreading = typeof import("multithreading");

let patchedWaitAsync: typeof Atomics.waitAsync | undefined;

/** Importing it replaces `Atomics.waitAsync`, which is put back for the next contender. */
export async function loadMultithreading(
  stack: AsyncDisposableStack,
  maxWorkers = 1,
): Promise<Multithreading> {
  const { waitAsync } = Atomics;
  const library = await import("multithreading");
  Atomics.waitAsync = patchedWaitAsync ??= Atomics.waitAsync;
  library.initRuntime({ maxWorkers });
  stack.defer(() => {
    library.shutdown();
    Atomics.waitAsync = waitAsync;
  });
  return library;
}

/** The value of one of its results. */
export function unwrap<T>(
  result: { ok: true; value: T } | { ok: false; error: unknown },
): T {
  if (!result.ok) throw result.error;
  return result.value;
}

/** `navigator.locks`, which Deno's types lack and Deno 2.8 and earlier do not have. */
export const webLocks = (navigator as {
  locks?: { request<T>(name: string, fn: () => T): Promise<T> };
}).locks;
