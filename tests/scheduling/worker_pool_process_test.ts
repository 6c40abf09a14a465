// Cases that need a process, a task module or a runtime of their own.

import { assertEquals, assertMatch, assertStringIncludes } from "@std/assert";
import { test } from "../_support/deadline.ts";

const IMPORTS =
  `import { CountDownLatch, defineTasks, WorkerPool } from "${new URL(
    "../../mod.ts",
    import.meta.url,
  )}";
const inWorker = "WorkerGlobalScope" in globalThis;
`;
const DEFINE = `export default defineTasks(import.meta.url, {
  one: () => 1,
  countDown: (latch) => latch.countDown(),
  stray() { setInterval(() => {}, 1000); },
  fail() { throw new RangeError("unseen"); },
});`;
const REPORT =
  `(error) => console.log(error.name, error.message, "|", error.cause?.message)`;

function run(tasks: string, main: string, flags?: string[]) {
  return runModules(
    tasks,
    `${IMPORTS}import tasks from "./tasks.js";\n${main}`,
    flags,
  );
}

async function runModules(
  tasks: string,
  main: string,
  flags = ["--allow-read"],
) {
  const dir = await Deno.makeTempDir();
  try {
    await Deno.writeTextFile(`${dir}/tasks.js`, IMPORTS + tasks);
    await Deno.writeTextFile(
      `${dir}/main.js`,
      main,
    );
    const { code, stdout, stderr } = await new Deno.Command(Deno.execPath(), {
      args: ["run", "--no-prompt", ...flags, `${dir}/main.js`],
      env: { NO_COLOR: "1" },
    }).output();
    const text = (bytes: Uint8Array) => new TextDecoder().decode(bytes).trim();
    return { code, out: text(stdout), err: text(stderr) };
  } finally {
    await Deno.remove(dir, { recursive: true });
  }
}

test("a forgotten WorkerPool lets the process end, whatever its tasks left behind", async () => {
  const result = await run(
    DEFINE,
    `
    new WorkerPool(tasks);
    const pool = new WorkerPool(tasks, { idleTimeout: 20 });
    pool.submit("stray", []);
    pool.submit("one", [], { timeout: 3_600_000 }).then(console.log);`,
  );
  assertEquals(result, { code: 0, out: "1", err: "" });
});

test("a WorkerPool that has ended can be collected, though it last slept on a result that never came", async () => {
  const result = await run(
    `export default defineTasks(import.meta.url, {
  one: () => 1,
  wait(latch) { latch.awaitSync({ signal: this.signal }); },
});`,
    `
    async function use() {
      await using pool = new WorkerPool(tasks, { size: 1 });
      await pool.submit("one", []);
      const queued = pool.submit("wait", [new CountDownLatch(1)], { timeout: 50 });
      await queued.catch(() => {});
      return new WeakRef(pool);
    }
    const pool = await use();
    for (let i = 0; i < 100 && pool.deref() !== undefined; i++) {
      await new Promise((resolve) => setTimeout(resolve, 1));
      gc();
    }
    console.log(pool.deref() === undefined);`,
    ["--allow-read", "--v8-flags=--expose-gc,--no-concurrent-recompilation"],
  );
  assertEquals(result, { code: 0, out: "true", err: "" });
});

test("WorkerPool works when it is imported under a fake clock that stands still", async () => {
  const main = `
    import "data:text/javascript,globalThis.Date = class extends Date {}; globalThis.setTimeout = () => 0;";
    ${IMPORTS}
    import tasks from "./tasks.js";
    await using pool = new WorkerPool(tasks, { size: 1, idleTimeout: 50 });
    for (const end = performance.now() + 100; performance.now() < end;) await pool.submit("one", []);
    console.log("done");`;
  assertEquals(await runModules(DEFINE, main), {
    code: 0,
    out: "done",
    err: "",
  });
});

test("a failed task that nobody observes is an unhandled rejection", async () => {
  const { code, err } = await run(
    DEFINE,
    `new WorkerPool(tasks).submit("fail", []);`,
  );
  assertEquals(code, 1);
  assertStringIncludes(err, "RangeError: unseen");
});

test("WorkerPool fails its tasks with the cause when the module throws on a worker", async () => {
  const { code, out } = await run(
    `if (inWorker) { console.log("loading"); throw new Error("no database"); }\n${DEFINE}`,
    `await using pool = new WorkerPool(tasks, { size: 2 });
    const latch = new CountDownLatch(1);
    await Promise.all([pool.submit("one", []), pool.submit("countDown", [latch]), pool.broadcast("one", [])]
      .map((future) => future.catch(${REPORT})));`,
  );
  const lines = out.split("\n");
  assertEquals([
    code,
    lines.length,
    lines.filter((line) => line === "loading").length,
  ], [0, 5, 2]);
  for (const line of lines.slice(2)) {
    assertMatch(
      line,
      /^WorkerLostError .*file:.*tasks\.js .*no database \| .*no database/,
    );
  }
});

test("WorkerPool names the flag when read permission is missing", async () => {
  const { code, out } = await run(
    DEFINE,
    `
    await using pool = new WorkerPool(tasks);
    await pool.submit("one", []).catch(${REPORT});`,
    [],
  );
  assertEquals(code, 0);
  assertMatch(out, /^WorkerLostError .*tasks\.js.*--allow-read/s);
});

test("WorkerPool runs a task submitted before the module comes to defineTasks", async () => {
  const result = await run(
    `if (inWorker) await new Promise((r) => setTimeout(r, 200));\n${DEFINE}`,
    `
    await using pool = new WorkerPool(tasks), blocked = new WorkerPool(tasks);
    console.log(await pool.submit("one", []));
    const latch = new CountDownLatch(1);
    blocked.submit("countDown", [latch]);
    latch.awaitSync({ timeout: 30_000 });`,
  );
  assertEquals(result, { code: 0, out: "1", err: "" });
});

test("a script that defines tasks and creates their pool gets a clear error, or works if guarded", async () => {
  const script = (guard: string) => `
    const tasks = defineTasks(import.meta.url, { one: () => 1 });
    export default tasks;
    if (${guard}) {
      await using pool = new WorkerPool(tasks, { size: 1 });
      await pool.submit("one", []).then(console.log, ${REPORT});
    }`;
  assertMatch(
    (await run(script("true"), "")).out,
    /^WorkerLostError .*tasks\.isWorker/,
  );
  assertEquals((await run(script("!tasks.isWorker"), "")).out, "1");
});

test("WorkerPool tells apart the sets of one module, and names a task that a worker lacks", async () => {
  const { out } = await run(
    `export const first = defineTasks(import.meta.url, { which: () => "first" });
    export default defineTasks(import.meta.url, { ...inWorker ? {} : { here() {} }, which: () => "second" });`,
    `await using pool = new WorkerPool(tasks, { size: 1 });
    console.log(await pool.submit("which", []));
    await pool.submit("here", []).catch(${REPORT});`,
  );
  assertMatch(out, /^second\nTypeError Cannot run the task "here"/);
});

test("WorkerPool runs inline where there is no Worker or no real SharedArrayBuffer", async () => {
  for (
    const [setUp, missing] of [["delete globalThis.Worker", "Worker"], [
      "globalThis.SharedArrayBuffer = ArrayBuffer",
      "SharedArrayBuffer",
    ]]
  ) {
    const { out } = await run(
      DEFINE,
      `${setUp};
      await using pool = new WorkerPool(tasks);
      const latch = new CountDownLatch(1);
      await pool.submit("countDown", [latch]);
      console.log(pool.mode, latch.count);
      try { new WorkerPool(tasks, { mode: "workers" }); } catch (error) { console.log(error.message); }`,
    );
    assertMatch(out, new RegExp(`^inline 0\\n.*has no ${missing}$`));
  }
});

test("WorkerPool gives up on a module that never comes to defineTasks", async () => {
  const fastClock =
    `const { setTimeout } = globalThis, now = performance.now.bind(performance);
    globalThis.setTimeout = (callback, ms) => setTimeout(callback, ms / 100);
    performance.now = () => 100 * now();`;
  const { code, out } = await run(
    `if (inWorker) close();\n${DEFINE}`,
    `
    await using pool = new WorkerPool(tasks, { size: 1 });
    await pool.submit("one", []).catch(${REPORT});`,
    [
      "--allow-read",
      "--preload",
      `data:text/javascript;base64,${btoa(fastClock)}`,
    ],
  );
  assertEquals(code, 0);
  assertMatch(out, /^WorkerLostError .*did not come to defineTasks/);
});
