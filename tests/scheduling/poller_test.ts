// How long a thread blocks, on a clock that only its work and its parks move.

import { assertEquals, assertLessOrEqual } from "@std/assert";
import type { Parker } from "../../scheduling/_pool/transport/parker.ts";
import { Poller } from "../../scheduling/_pool/transport/poller.ts";
import { test } from "../_support/deadline.ts";

/** Gives the time from the last work to the event loop, after `quickParks` parks that each ended in work. */
async function idleTime(
  { quickParks = 100, isWorker = true, emptyWakes = 0, busyMs = 0 },
) {
  let [now, workedAt, hasWork] = [0, 0, true];
  const { promise, resolve } = Promise.withResolvers<void>();
  const source = {
    isListening: true,
    maySpin: false,
    mayBlock: true,
    mayDelayTurns: isWorker,
    onAsyncPark: resolve,
    poll() {
      if (!hasWork) return false;
      hasWork = quickParks === 0 && (busyMs -= 0.125) >= 0;
      workedAt = now += hasWork ? 0.125 : 0.001;
      return true;
    },
  };
  const owner = {
    prepareToBlock() {},
    prepareToParkAsync() {},
    parkAsync: () => true,
    disarm() {},
    release() {},
    block(ms: number) {
      hasWork = quickParks > 0;
      if (hasWork) quickParks--;
      else now += emptyWakes-- > 0 ? 0.2 : ms;
    },
  };
  const real = performance.now;
  performance.now = () => now;
  const poller = new Poller(
    source,
    { owner: () => owner } as unknown as Parker,
  );
  try {
    poller.wake();
    await promise;
  } finally {
    performance.now = real;
    poller.release(true);
  }
  return +(now - workedAt).toFixed(2);
}

test("only a worker blocks for long, and only after a run of quick parks", async () => {
  assertEquals(await idleTime({}), 4.5);
  assertEquals(await idleTime({ quickParks: 5 }), 0.5);
  assertEquals(await idleTime({ isWorker: false }), 0.5);
});

test("a long park is not renewed by a wake that brings no work", async () => {
  assertEquals(await idleTime({ emptyWakes: 2 }), 4.5);
});

test("a long park ends with the slice", async () => {
  assertLessOrEqual(await idleTime({ busyMs: 6 }), 2);
});
