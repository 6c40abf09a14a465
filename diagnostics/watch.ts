import {
  checkDuration,
  checkFunction,
  checkOptional,
  checkOptions,
} from "../_internal/check.ts";
import { bindContext } from "../_internal/event_loop/later.ts";
import { runWithoutLocks } from "../_internal/lock_context.ts";
import { printError } from "../_internal/runtime/background.ts";
import { Watcher } from "./_watcher.ts";

const ACTION = "watch for hangs";

/** Something that {@linkcode watch} has found. */
export interface WatchReport {
  /** A pool or a disposal that cannot go on is a "deadlock" too. */
  kind: "deadlock" | "long wait" | "long hold" | "lock order" | "escaped hold";
  /** Text for people, with names, threads, ages and call sites. */
  message: string;
}

/** Options of {@linkcode watch}. */
export interface WatchOptions {
  /** Report a wait or a hold that has lasted this many milliseconds. Default: 10 000. */
  after?: number;
  /** Fail one waiter of a cycle that has stood for `after` with `DeadlockError`. Default: false. */
  breakDeadlocks?: boolean;
  /** Report locks that were ever nested in opposite orders, even if nothing hung. Default: false. */
  lockOrder?: boolean;
  /** Takes each report. What it throws is an unhandled rejection. Default: `console.error` of the message. */
  onReport?: (report: WatchReport) => void;
}

/**
 * Reports long waits, long holds, deadlocks, and nested holds that outlast their parent, on this
 * thread and on the workers of its pools, until it is disposed. It never keeps the process alive.
 * Meanwhile every acquire of a lock takes a stack trace, which costs microseconds.
 *
 * @throws {TypeError} If an option has the wrong type.
 * @throws {RangeError} If `after` is negative or `NaN`.
 *
 * @example Usage
 * ```ts
 * import { ReentrantLock } from "@latchwork/concurrent";
 * import { watch } from "@latchwork/concurrent/diagnostics";
 * import { assertEquals } from "@std/assert";
 *
 * const [a, b] = [new ReentrantLock(), new ReentrantLock()];
 * const kinds: string[] = [];
 * using _watch = watch({ lockOrder: true, onReport: (r) => kinds.push(r.kind) });
 *
 * await a.withLock(() => b.withLock(() => {}));
 * await b.withLock(() => a.withLock(() => {}));
 * assertEquals(kinds, ["lock order"]);
 * ```
 */
export function watch(options?: WatchOptions): Disposable {
  checkOptions(ACTION, options);
  const {
    after = 10_000,
    breakDeadlocks = false,
    lockOrder = false,
    onReport = ({ message }: WatchReport) => printError(message),
  } = options ?? {};
  checkDuration(ACTION, "after", after);
  checkOptional(ACTION, "breakDeadlocks", breakDeadlocks, "boolean");
  checkOptional(ACTION, "lockOrder", lockOrder, "boolean");
  checkFunction(ACTION, "onReport", onReport);
  const deliver = bindContext((report: WatchReport) =>
    runWithoutLocks(onReport, report)
  );
  const watcher = new Watcher({
    after,
    breakDeadlocks,
    lockOrder,
    send(kind, message) {
      try {
        deliver({ kind, message });
      } catch (error) {
        Promise.reject(error);
      }
    },
  });
  return { [Symbol.dispose]: () => watcher.stop() };
}
