// Detection is driven by the sleepers' own timeouts, so all of these allow them.

import {
  DeadlockError,
  ReentrantLock,
  TimeoutError,
} from "../../../sync/mod.ts";
import { scenario } from "../scenario.ts";
import type { Thread } from "../thread.ts";
import { checkFree, POLICIES } from "./common.ts";

type Shared = Record<string, ReentrantLock>;

const ERRORS = 0;
const WITHIN_MS = 1000;
/** Long enough for every blocked thread to have looked for a cycle more than once. */
const LONG_HOLD_MS = 300;

const locks = (count: number, fair: boolean) => (): Shared =>
  Object.fromEntries(
    [..."abc"].slice(0, count).map((name) => [
      name,
      new ReentrantLock({ name, fair }),
    ]),
  );

function checkAllFree(shared: Shared, t: Thread) {
  for (const lock of Object.values(shared)) checkFree(t, lock);
}

/** Holds `own`, and once every thread holds one, wants `next`. */
const link = (own: string, next: string) => (shared: Shared, t: Thread) => {
  using _own = shared[own].lockSync();
  t.awaitQuiet();
  try {
    shared[next].lockSync().unlock();
  } catch (error) {
    if (!(error instanceof DeadlockError)) throw error;
    t.notes[ERRORS]++;
    t.check(
      error.message.includes(`"${own}"`) && error.message.includes(`"${next}"`),
      `The error does not name the locks: ${error.message}`,
    );
  }
};

const expectErrors = (count: number) => (shared: Shared, t: Thread) => {
  const errors = t.notes[ERRORS];
  t.check(errors === count, `${errors} DeadlockErrors in place of ${count}`);
  checkAllFree(shared, t);
};

const common = { startsInTurn: true, safetyNetMs: WITHIN_MS };

export default [
  ...POLICIES.map(([policy, fair]) =>
    scenario({
      ...common,
      name: `deadlock/${policy}/cycle-of-two`,
      shared: locks(2, fair),
      threads: [link("a", "b"), link("b", "a")],
      finally: expectErrors(1),
    })
  ),
  scenario({
    ...common,
    name: "deadlock/cycle-of-three",
    shared: locks(3, true),
    threads: [link("a", "b"), link("b", "c"), link("c", "a")],
    finally: expectErrors(1),
    preemptions: { ci: 1, deep: 2 },
  }),
  // T2 waits for a member of the cycle, but is not in it.
  scenario({
    ...common,
    name: "deadlock/bystander",
    shared: locks(3, true),
    threads: [
      link("a", "b"),
      link("b", "a"),
      ({ a, c }, t) =>
        c.withLockSync(() => {
          t.awaitQuiet();
          a.lockSync().unlock();
        }),
    ],
    finally: expectErrors(1),
    preemptions: { ci: 0, deep: 1 },
  }),
  scenario({
    ...common,
    name: "deadlock/none-in-a-chain",
    shared: locks(3, true),
    threads: [
      ({ a }, t) =>
        a.withLockSync(() => {
          t.awaitQuiet();
          t.delay(60);
        }),
      link("b", "a"),
      link("c", "b"),
    ],
    finally: expectErrors(0),
  }),
  scenario({
    ...common,
    name: "deadlock/none-with-a-timeout",
    shared: locks(2, true),
    threads: [
      link("a", "b"),
      ({ a, b }, t) =>
        b.withLockSync(() => {
          t.awaitQuiet();
          try {
            a.lockSync({ timeout: LONG_HOLD_MS });
          } catch (error) {
            if (!(error instanceof TimeoutError)) throw error;
          }
        }),
    ],
    finally: expectErrors(0),
  }),
  // T0 waits for T1 and then T1 for T0, but never both at once. Old labels must not close the cycle.
  scenario({
    ...common,
    name: "deadlock/none-in-turn",
    shared: locks(3, true),
    threads: [
      ({ a, b }, t) =>
        a.withLockSync(() => {
          t.awaitQuiet();
          b.withLockSync(() => t.delay(LONG_HOLD_MS));
        }),
      ({ a, b, c }, t) =>
        c.withLockSync(() => {
          b.withLockSync(() => t.delay(60));
          a.lockSync().unlock();
        }),
    ],
    finally: checkAllFree,
  }),
];
