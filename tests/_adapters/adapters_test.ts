// Plain `deno test` runs these against the real packages, so both are held to one behaviour.
import {
  assert,
  assertEquals,
  AssertionError,
  assertRejects,
  assertStrictEquals,
  assertThrows,
} from "@std/assert";
import { FakeTime } from "@std/testing/time";

/** Judges an assertion without relying on one. */
async function mustFail(assertion: () => unknown) {
  try {
    await assertion();
  } catch (error) {
    if (error instanceof AssertionError) return;
    throw error;
  }
  throw new Error(`Passed: ${assertion}`);
}

function throwRangeError(): never {
  throw new RangeError("too far");
}

Deno.test("assertions fail when they should", async () => {
  await mustFail(() => assert(0));
  await mustFail(() => assertEquals([{ a: 1 }], [{ a: 2 }]));
  await mustFail(() => assertStrictEquals({}, {}));
  await mustFail(() => assertThrows(() => {}));
  await mustFail(() => assertThrows(throwRangeError, TypeError));
  await mustFail(() => assertThrows(throwRangeError, RangeError, "near"));
  await mustFail(() => assertRejects(() => Promise.resolve()));
  await mustFail(() => assertRejects(throwRangeError));
  await mustFail(() => assertRejects(() => Promise.reject(1), Error));
});

Deno.test("FakeTime moves Date, timers and AbortSignal.timeout only", async () => {
  const { now } = performance;
  using time = new FakeTime(1000);
  const seen: unknown[] = [];
  setTimeout(() => {
    queueMicrotask(() => seen.push("microtask"));
    setTimeout(() => seen.push(Date.now()), 0);
  }, 10);
  clearTimeout(setTimeout(() => seen.push("cleared"), 5));
  const signal = AbortSignal.timeout(20);
  await time.tickAsync(10);
  assertEquals([seen, signal.aborted], [[1010, "microtask"], false]);
  assertEquals([time.next(), time.now, time.next()], [true, 1020, false]);
  assertEquals(signal.reason.name, "TimeoutError");
  assertStrictEquals(performance.now, now);
});
