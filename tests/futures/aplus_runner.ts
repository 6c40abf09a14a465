// Runs the tests of the Promises/A+ suite whose titles match the argument, or all of them.
// It needs a process of its own, since it leaves rejections unhandled.
import runSuite from "promises-aplus-tests";
import { CompletableFuture } from "../../futures/mod.ts";

addEventListener("unhandledrejection", (event) => event.preventDefault());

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
  { reporter: "dot", timeout: 10_000, grep: Deno.args[0] },
  (error: unknown) => Deno.exit(error ? 1 : 0),
);
