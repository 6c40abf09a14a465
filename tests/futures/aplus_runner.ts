// Runs the Promises/A+ suite. It needs a process of its own, since it leaves rejections unhandled.
import runSuite from "promises-aplus-tests";
import { CompletableFuture } from "../../futures/mod.ts";

addEventListener("unhandledrejection", (event) => event.preventDefault());

// The suite sleeps 50 to 150 ms in hundreds of its tests. A tenth of each keeps their order.
const realSetTimeout = setTimeout;
Object.assign(globalThis, {
  setTimeout: (callback: () => void, ms = 0) =>
    realSetTimeout(callback, ms <= 150 ? ms / 10 : ms),
});

/** Without reading `then`, since the suite counts the reads. */
function isThenable(value: unknown) {
  return Object(value) === value && "then" in (value as object);
}

function deferred() {
  const future = new CompletableFuture<unknown>();
  return {
    promise: future,
    resolve(value: unknown) {
      // The suite also resolves with thenables, which `complete` refuses.
      if (isThenable(value)) future.completeAsync(() => Promise.resolve(value));
      else future.complete(value);
    },
    reject: (error: unknown) => void future.completeExceptionally(error),
  };
}

runSuite(
  { deferred },
  { reporter: "dot", timeout: 10_000 },
  (error: unknown) => Deno.exit(error ? 1 : 0),
);
