// Catching unhandled rejections, which Node and Bun report on `process`, and the others as an event.

import { builtinModule, isDeno } from "./platform.ts";

type Listener = (reason: unknown) => void;

interface Emitter {
  on(name: string, listener: Listener): void;
  off(name: string, listener: Listener): void;
}

/** Gives every unhandled rejection to `listener` and not to the runtime, until the result is called. */
export function catchRejections(listener: Listener): () => void {
  const process = isDeno() ? undefined : builtinModule<Emitter>("node:process");
  if (process !== undefined) {
    process.on("unhandledRejection", listener);
    return () => process.off("unhandledRejection", listener);
  }
  const onEvent = (event: Event) => {
    event.preventDefault();
    listener((event as Event & { reason: unknown }).reason);
  };
  addEventListener("unhandledrejection", onEvent);
  return () => removeEventListener("unhandledrejection", onEvent);
}
