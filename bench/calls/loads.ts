// The loads that any pool can be given. Each checks what comes back, and gives nanoseconds for a call.

import { check, checkSequence, median, sleep } from "../harness/row.ts";
import { item } from "../workers/values.ts";
import type { Contender, Start } from "./contender.ts";
import { hot, once, warmUp } from "./timing.ts";

/** `load` imports the contender. */
export type Load = (load: () => Promise<Start>) => Promise<number>;

const BURST = 1000;
const CALLS = 2000;
const NUMBERS = Array.from({ length: BURST }, (_, i) => i);

function using(
  size: number | undefined,
  time: (pool: Contender) => Promise<number>,
): Load {
  return async (load) => {
    const pool = (await load())(size);
    const figure = await time(pool);
    await pool.close();
    return figure;
  };
}

async function oneAtATime(pool: Contender, calls = CALLS): Promise<void> {
  for (let i = 0; i < calls; i++) {
    check(await pool.call("increment", [i]), i + 1);
  }
}

function deposits(pool: Contender): Promise<number> {
  const lock = pool.newLock();
  const balance = new Float64Array(new SharedArrayBuffer(8));
  return hot(BURST, async () => {
    balance[0] = 0;
    await Promise.all(
      NUMBERS.map((n) => pool.call("deposit", [lock, balance, n])),
    );
    check(balance[0], BURST * (BURST - 1) / 2);
  });
}

const newCounts = (bytes = 4) => new Int32Array(new SharedArrayBuffer(bytes));

function echoes(calls: number, create: () => ArrayLike<unknown>): Load {
  return using(1, (pool) => {
    const sent = create();
    return hot(calls, async () => {
      for (let i = 0; i < calls; i++) {
        const received = await pool.call("echo", [sent]) as typeof sent;
        check(received.length, sent.length);
      }
    });
  });
}

/** A flat string, as one that was read from a file is. */
function textOf(piece: string, length: number): string {
  const text = piece.repeat(Math.ceil(length / piece.length)).slice(0, length);
  return new TextDecoder().decode(new TextEncoder().encode(text));
}

const hotLoop = using(1, (pool) => hot(CALLS, () => oneAtATime(pool)));

export const loads: Record<string, Load> = {
  "call-sample": using(undefined, deposits),
  "call-lock-burst": using(1, deposits),
  "call-view-burst": using(1, (pool) => {
    const counts = newCounts();
    return hot(BURST, async () => {
      counts[0] = 0;
      await Promise.all(NUMBERS.map(() => pool.call("add", [counts, 1])));
      check(counts[0], BURST);
    });
  }),
  "call-view": using(1, (pool) => {
    const counts = newCounts();
    return hot(CALLS, async () => {
      counts[0] = 0;
      for (let i = 0; i < CALLS; i++) {
        check(await pool.call("add", [counts, 1]), i);
      }
    });
  }),
  "call-new-buffer": using(1, (pool) =>
    hot(BURST, async () => {
      const views = NUMBERS.map(() => newCounts());
      await Promise.all(views.map((view) => pool.call("add", [view, 1])));
      for (const view of views) check(view[0], 1);
    })),
  "call-burst": using(1, (pool) =>
    hot(BURST, async () => {
      const calls = NUMBERS.map((n) => pool.call("increment", [n]));
      checkSequence(await Promise.all(calls), BURST);
    })),
  "call-hot": hotLoop,
  "call-pinned": hotLoop,
  "call-cold": using(1, async (pool) => {
    await oneAtATime(pool, 1);
    return once(CALLS, () => oneAtATime(pool));
  }),
  "call-paused": using(1, async (pool) => {
    await warmUp(() => oneAtATime(pool));
    const times = [];
    for (let i = 0; i < 3; i++) {
      await sleep(150);
      times.push(await once(CALLS, () => oneAtATime(pool)));
    }
    return median(times);
  }),
  async "call-first"(load) {
    let pool: Contender;
    const figure = await once(1, async () => {
      await oneAtATime(pool = (await load())(1), 1);
    });
    await pool!.close();
    return figure;
  },
  "call-records": echoes(50, () => NUMBERS.slice(0, 200).map(item)),
  "call-mixed-text": echoes(
    100,
    () => textOf("Latchwork Привет κόσμε 世界 مرحبا ", 28_000),
  ),
  "call-ascii": echoes(20, () => textOf("abcdefg", 2 ** 20)),
  "call-sparse-cpu": using(1, async (pool) => {
    const { cpuUsage } = (await import("node:process")).default;
    await warmUp(() => oneAtATime(pool));
    const calls = 200;
    const before = cpuUsage();
    for (let i = 0; i < calls; i++) {
      await sleep(4);
      await oneAtATime(pool, 1);
    }
    const { user, system } = cpuUsage(before);
    return (user + system) * 1000 / calls;
  }),
};
