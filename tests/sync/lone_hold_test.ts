// `lockSync()` only notes a hold that stands alone, while `lockSync({})` records it in full.

import { assertEquals } from "@std/assert";
import * as fc from "fast-check";
import {
  type LockGuard,
  type LockOptions,
  ReadWriteLock,
  ReentrantLock,
  withoutLocks,
} from "../../sync/mod.ts";
import { test } from "./_support.ts";

const ACTIONS = [
  "write",
  "read",
  "apart",
  "try",
  "nest",
  "unlock",
  "dispose",
  "look",
  "wait",
  "tick",
] as const;
type Step = [action: typeof ACTIONS[number], which: number];

/** What each step gives or throws. */
async function play(
  steps: Step[],
  hasReaders: boolean,
  options: LockOptions | undefined,
) {
  const both = hasReaders ? new ReadWriteLock() : undefined;
  const plain = new ReentrantLock();
  const lock = both?.writeLock ?? plain;
  const condition = lock.newCondition();
  const guards: LockGuard[] = [];
  const keep = (guard?: LockGuard) => guard && guards.push(guard);
  const actions = {
    write: () => keep(lock.lockSync(options)),
    read: () => keep((both?.readLock ?? lock).lockSync(options)),
    apart: () => keep(withoutLocks(() => lock.lockSync(options))),
    try: () => keep(lock.tryLock()),
    nest: (owner: LockGuard) => keep(lock.lockSync({ owner })),
    unlock: (guard: LockGuard) => guard.unlock(),
    dispose: (guard: LockGuard) => guard[Symbol.dispose](),
    look: (guard: LockGuard) => [guard.isHeld, Deno.inspect(guard)],
    wait: (guard: LockGuard) => condition.awaitSync(guard, { timeout: 0 }),
  };
  const outcomes = [];
  for (const [action, which] of steps) {
    try {
      const guard = guards[which % guards.length];
      outcomes.push(action === "tick" ? await 0 : actions[action](guard));
    } catch (error) {
      outcomes.push(String(error));
    }
    outcomes.push(Deno.inspect(lock), plain.holdCount);
  }
  return outcomes;
}

test("Lock.lockSync() behaves alike whether its hold is noted or recorded", async () => {
  const step = fc.tuple(fc.constantFrom(...ACTIONS), fc.nat(7));
  await fc.assert(
    fc.asyncProperty(
      fc.array(step, { maxLength: 24, size: "max" }),
      fc.boolean(),
      async (steps, hasReaders) =>
        assertEquals(
          await play(steps, hasReaders, undefined),
          await play(steps, hasReaders, {}),
        ),
    ),
    { seed: 1, numRuns: 3000 },
  );
});
