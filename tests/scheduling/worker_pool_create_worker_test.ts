import { assertEquals, assertRejects, assertThrows } from "@std/assert";
import { WorkerLostError, WorkerPool } from "../../mod.ts";
import { test } from "../_support/deadline.ts";
import { deno, scratch } from "../_support/project.ts";
import tasks from "./pool/bundled_tasks.ts";

const LIBRARY = new URL("../../mod.ts", import.meta.url);

/** With a query, the module has another URL on the worker, as it has in a bundle. */
function poolFrom(query: string, overrides = {}) {
  return new WorkerPool(tasks, {
    size: 1,
    createWorker: (options) =>
      new Worker(tasks.url + query, {
        ...options,
        type: "module",
        ...overrides,
      }),
  });
}

for (const query of ["", "?moved", "?late"]) {
  test(`createWorker starts each worker, replacements too, from "tasks.ts${query}"`, async () => {
    await using pool = poolFrom(query);
    const expected = [tasks.url + query, true];
    assertEquals(await pool.submit("where", []), expected);
    await assertRejects(
      async () => await pool.submit("end", []),
      WorkerLostError,
    );
    assertEquals(pool.callSync("where", []), expected);
  });
}

for (const query of ["", "?late"]) {
  test(`a worker of "tasks.ts${query}" that has lost its name fails the call, a blocking one too`, async () => {
    const advice = "createWorker must pass its options on";
    await using pool = poolFrom(query, { name: "mine" });
    await assertRejects(() => pool.ready(), WorkerLostError, advice);
    await using blocked = poolFrom(query, { name: undefined });
    assertThrows(() => blocked.callSync("where", []), WorkerLostError, advice);
  });
}

test("a bundle in which two sets of tasks fit the pool serves neither", async () => {
  await using pool = poolFrom("?twin");
  await assertRejects(() => pool.ready(), WorkerLostError, "same names");
});

test("a createWorker that is no function, throws or returns no worker is named", async () => {
  assertThrows(
    () => new WorkerPool(tasks, { createWorker: "tasks.ts" as never }),
    TypeError,
    "createWorker must be a function",
  );
  for (
    const [createWorker, message] of [
      [() => undefined, "createWorker must return a Worker"],
      [() => Promise.resolve(), "createWorker must return a Worker"],
      [() => new URL("nowhere"), "with createWorker as it failed: Invalid URL"],
    ] as [never, string][]
  ) {
    await using pool = new WorkerPool(tasks, { createWorker });
    const call = async () => await pool.submit("where", []);
    await assertRejects(call, WorkerLostError, message);
  }
});

test("a worker with no permissions runs tasks, shares a lock, and cannot read a file", async () => {
  using project = scratch();
  const main = project.write(
    "main.js",
    `import { defineTasks, ReentrantLock, WorkerPool } from "${LIBRARY}";
    const tasks = defineTasks(import.meta.url, {
      add: (lock, total) => lock.withLockSync(() => ++total[0]),
      read: () => Deno.readTextFileSync(import.meta.filename),
    });
    if (!tasks.isWorker) {
      await using pool = new WorkerPool(tasks, {
        createWorker: (options) => new Worker(import.meta.url, { ...options, type: "module", deno: { permissions: "none" } }),
      });
      const total = new Int32Array(new SharedArrayBuffer(4));
      await pool.submit("add", [new ReentrantLock(), total]);
      console.log(total[0], await pool.submit("read", []).catch((error) => error.name));
    }`,
  );
  const flags = ["--allow-read", "--no-prompt", "--unstable-worker-options"];
  const { stdout } = await deno(["run", ...flags, main], { cwd: project.path });
  assertEquals(stdout, "1 NotCapable\n");
});

test("a task module with no URL runs inline with one warning, or on the workers of createWorker", async () => {
  using project = scratch();
  const main = project.write(
    "main.js",
    `import { defineTasks, WorkerPool } from "${LIBRARY}";
    const tasks = defineTasks(undefined, { isWorker: () => tasks.isWorker });
    const createWorker = (options) => new Worker(import.meta.url, { ...options, type: "module" });
    for (const options of tasks.isWorker ? [] : [{ mode: "inline" }, { createWorker }, {}, {}]) {
      await using pool = new WorkerPool(tasks, options);
      console.log(pool.mode, await pool.submit("isWorker", []));
    }`,
  );
  const { stdout, stderr } = await deno(["run", "--allow-read", main], {
    cwd: project.path,
  });
  assertEquals(
    stdout,
    "inline false\nworkers true\ninline false\ninline false\n",
  );
  assertEquals(stderr.match(/no workers.*CommonJS.*createWorker/g)?.length, 1);
});
