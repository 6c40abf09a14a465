// Hearing of the end of a `node:worker_threads` worker from inside it, after all the user's listeners.

type Listener = (value: unknown) => void;
type Adder = (event: string, listener: Listener) => unknown;

export interface ExitEvents {
  emit(event: string, ...args: unknown[]): boolean;
  on: Adder;
  once: Adder;
  addListener: Adder;
  off: Adder;
  listenerCount(event: string): number;
}

export interface ExitListener {
  /** No handler has claimed `error`, so the thread is about to exit. */
  onUncaught(error: unknown): void;
  onExit(): void;
}

export function watchExit(process: ExitEvents, listener: ExitListener): void {
  if ("Bun" in globalThis) listenLast(process, listener);
  else wrapEmit(process, listener);
}

function wrapEmit(process: ExitEvents, listener: ExitListener): void {
  const emit = process.emit.bind(process);
  process.emit = (event, ...args) => {
    if (event !== "exit") {
      const isHandled = emit(event, ...args);
      if (event === "uncaughtException" && !isHandled) {
        listener.onUncaught(args[0]);
      }
      return isHandled;
    }
    try {
      return emit(event, ...args);
    } finally {
      process.emit = emit;
      listener.onExit();
    }
  };
}

/** Bun calls the listeners without `process.emit`, so this one moves behind each that is added. */
function listenLast(process: ExitEvents, listener: ExitListener): void {
  const on = process.on.bind(process);
  const onExit = () => listener.onExit();
  on("exit", onExit);
  for (const method of ["on", "once", "addListener"] as const) {
    const add = process[method].bind(process);
    process[method] = (event, added) => {
      add(event, added);
      if (event !== "exit") return process;
      process.off(event, onExit);
      return on(event, onExit);
    };
  }
  on("uncaughtExceptionMonitor", (error) => {
    if (process.listenerCount("uncaughtException") > 0) return;
    listener.onUncaught(error);
  });
  // Left to itself, Bun ends the worker and tells none of its listeners why.
  on("unhandledRejection", (reason) => {
    if (process.listenerCount("unhandledRejection") === 1) throw reason;
  });
}
