// The pool's other ways to call, each beside what it replaces. Each gives nanoseconds for an item.

import { fileURLToPath } from "node:url";
import { WorkerPool } from "../../mod.ts";
import { check, checkSequence, OURS } from "../harness/row.ts";
import tasks from "./latchwork_tasks.ts";
import { hot, once } from "./timing.ts";
import { work } from "./work.ts";

type Pool = WorkerPool<typeof tasks.functions>;
type Method = () => Promise<number>;

const ITEMS = 200_000;
const RANGE = 12_000;
const CALLS = 2000;

const numbers = () => Array.from({ length: ITEMS }, (_, i) => i);

function withPool(size: number, time: (pool: Pool) => Promise<number>): Method {
  return async () => {
    await using pool = new WorkerPool(tasks, { size });
    await pool.ready();
    return await time(pool);
  };
}

function reading(
  iterate: (items: number[]) => AsyncIterable<number>,
): Promise<number> {
  const items = numbers();
  return hot(ITEMS, async () => {
    let count = 0;
    for await (const n of iterate(items)) check(n, ++count);
    check(count, ITEMS);
  });
}

function blocking(call: (n: number) => number): Promise<number> {
  return hot(CALLS, () => {
    for (let i = 0; i < CALLS; i++) check(call(i), i + 1);
  });
}

async function* increments(items: number[]): AsyncGenerator<number> {
  for (const n of items) yield n + 1;
}

/** Times the README's two files as they stand there, from before their imports to their end. */
async function sample(): Promise<number> {
  const readme = Deno.readTextFileSync(
    new URL("../../README.md", import.meta.url),
  );
  const library = import.meta.resolve("../../mod.ts");
  const folder = `${Deno.env.get("TMPDIR") ?? "/tmp"}/latchwork-sample`;
  Deno.mkdirSync(folder, { recursive: true });
  for (
    const [, code, name] of readme.matchAll(/```ts\n(\/\/ (\S+)\n[^]*?)```/g)
  ) {
    Deno.writeTextFileSync(
      `${folder}/${name}`,
      code.replace("@latchwork/concurrent", library),
    );
  }
  const timer = fileURLToPath(import.meta.resolve("../workers/import_time.ts"));
  const { stdout } = await new Deno.Command(Deno.execPath(), {
    args: ["run", "-A", "--no-check", timer, `${folder}/main.ts`],
    env: { NO_COLOR: "1" },
  }).output();
  const [printed, figure] = new TextDecoder().decode(stdout).split("\n");
  check(printed, "60");
  return Number(figure);
}

/** By row, and then by contender. */
export const methods: Record<string, Record<string, Method>> = {
  "call-sample-cold": {
    [OURS]: sample,
    async postMessage() {
      const start = (await import("./post_message.ts")).default;
      const balance = new Float64Array(new SharedArrayBuffer(8));
      const figure = await once(1, async () => {
        const pool = start();
        const lock = pool.newLock();
        await Promise.all(
          [10, 20, 30].map((n) => pool.call("deposit", [lock, balance, n])),
        );
        pool.close();
      });
      check(balance[0], 60);
      return figure;
    },
  },
  "call-map": {
    [OURS]: withPool(1, (pool) => reading((it) => pool.map("increment", it))),
    submit: withPool(1, (pool) => {
      const items = numbers();
      return hot(ITEMS, async () => {
        const calls = items.map((n) => pool.submit("increment", [n]));
        checkSequence(await Promise.all(calls), ITEMS);
      });
    }),
  },
  "call-map-batch": {
    [OURS]: withPool(
      1,
      (pool) => reading((it) => pool.map("increment", it, { batch: 1000 })),
    ),
    "an async generator": () => reading(increments),
  },
  "call-map-range": {
    [OURS]: withPool(2, (pool) => {
      const expected = work.uneven(0, RANGE);
      return hot(1, async () => {
        const sums = await pool.mapRange("uneven", [0, RANGE]);
        check(sums.reduce((a, b) => a + b), expected);
      });
    }),
    "one thread"() {
      const expected = work.uneven(0, RANGE);
      return hot(1, () => check(work.uneven(0, RANGE), expected));
    },
  },
  "call-sync": {
    [OURS]: withPool(
      1,
      (pool) => blocking((n) => pool.callSync("increment", [n])),
    ),
    async synckit() {
      const { createSyncFn } = await import("synckit");
      const path = fileURLToPath(import.meta.resolve("./synckit_worker.mjs"));
      return blocking(createSyncFn(path) as (n: number) => number);
    },
  },
};
