// Both versions of Deno run the installed package in installed_e2e.ts, and browsers in toolchains_e2e.ts.
import { assertEquals, assertStringIncludes } from "@std/assert";
import { join } from "node:path";
import { until } from "../_support/deadline.ts";
import { deno, run, scratch, start } from "../_support/project.ts";
import {
  assertReport,
  assertRuns,
  bundled,
  INLINE,
  projectWithTarball,
  test,
  tool,
} from "./consumer.ts";

for (
  const [runtime, setUp] of Object.entries({
    "whose SharedArrayBuffer is an alias, and that has no Worker":
      "globalThis.SharedArrayBuffer = ArrayBuffer; delete globalThis.Worker;",
    "whose SharedArrayBuffer is an alias":
      "globalThis.SharedArrayBuffer = ArrayBuffer;",
    "without SharedArrayBuffer": "delete globalThis.SharedArrayBuffer;",
  })
) {
  test(`A runtime ${runtime} runs the pool inline, with no permission`, async () => {
    using project = await projectWithTarball();
    project.write("set_up.js", setUp);
    project.write("edge.js", 'import "./set_up.js"; import "./main.ts";');
    const { stdout } = await deno(["run", "--no-prompt", "edge.js"], {
      cwd: project.path,
    });
    assertReport(stdout, INLINE);
  });
}

const PRINTING = `
import { defineTasks, WorkerPool } from "@latchwork/concurrent";
import { Worker } from "node:worker_threads";
export const tasks = defineTasks(import.meta.url, {
  print(lines) {
    for (let n = 0; n < lines; n++) console.log(String(n).padEnd(99));
    console.error("é");
    return new Promise((resolve) => process.stdout.write("21", "hex", resolve));
  },
  flags: () => [typeof gc, globalThis.preloaded],
  end(how, lock, seen) {
    lock.lockSync();
    process.once("exit", () => seen[0] = lock.isLocked);
    if (how === "exit") process.exit(3);
    if (how === "reject") Promise.reject(new Error("stray"));
    else setTimeout(() => { throw new Error("thrown"); });
    return new Promise(() => {});
  },
});
export const newPool = (options) => new WorkerPool(tasks, { size: 1, ...options });
export const createWorker = () => new Worker(new URL(import.meta.url), { workerData: 1 });`;

async function projectThatRuns(main: string) {
  const project = await projectWithTarball();
  project.write("printing.js", PRINTING);
  project.write("program.js", IMPORT + main);
  return project;
}

const IMPORT = `import { ReentrantLock } from "@latchwork/concurrent";
import { createWorker, newPool } from "./printing.js";`;

for (const runtime of ["node-oldest", "node-newest", "bun"]) {
  test(`${runtime} runs the scenario on threads`, async () => {
    using project = await projectWithTarball();
    await assertRuns(tool(runtime), ["main.ts"], { cwd: project.path });
  });

  test(`${runtime} has printed a task's output when its future settles`, async () => {
    using project = await projectThatRuns(
      `await newPool().submit("print", [2000]); process.exit();`,
    );
    const lines = Array.from({ length: 2000 }, (_, n) => `${n}`.padEnd(99));
    assertEquals(
      await run(tool(runtime), ["program.js"], { cwd: project.path }),
      { stdout: `${lines.join("\n")}\n!`, stderr: "é\n" },
    );
  });

  test(`${runtime} tells a blocked caller how each worker of a createWorker ended`, async () => {
    using project = await projectThatRuns(
      `const pool = newPool({ createWorker });
      for (const how of ["exit", "reject", "throw"]) {
        const lock = new ReentrantLock();
        const seen = new Int32Array(new SharedArrayBuffer(4));
        try {
          pool.callSync("end", [how, lock, seen]);
        } catch (error) {
          console.log(error.message, seen[0], await lock.lock().catch((error) => error.name));
        }
      }
      await pool.ready();
      pool.shutdown();`,
    );
    const lines = [
      "called exit()",
      "had an uncaught error: stray",
      "had an uncaught error: thrown",
    ]
      .map((how) =>
        `Cannot finish the task as its worker ${how} 1 OwnerDiedError\n`
      );
    assertEquals(
      await run(tool(runtime), ["program.js"], { cwd: project.path }),
      { stdout: lines.join(""), stderr: "" },
    );
  });
}

for (const node of ["node-oldest", "node-newest"]) {
  test(`${node} starts workers under any flags, and passes on those that it can`, async () => {
    const main = `const pool = newPool();
    console.log(await pool.submit("flags", []).then(String, (error) => error.message));
    pool.shutdown();`;
    using project = await projectThatRuns(main);
    const preload = project.write(
      "preload.cjs",
      "globalThis.preloaded = true;",
    );
    const flags = [
      "--expose-gc",
      "--max-old-space-size=512",
      "--title=pool",
      "-r",
      preload,
    ];
    const outputOf = async (args: string[], env = {}) =>
      (await run(tool(node), args, { cwd: project.path, env })).stdout;
    const script = ["-e", IMPORT + main];
    assertEquals([
      await outputOf([...flags, "program.js"]),
      await outputOf([...flags, "--input-type=module", ...script]),
      await outputOf([...flags, "--input-type", "module", ...script]),
      await outputOf([...flags, ...script], {
        NODE_OPTIONS: "--input-type=module",
      }),
    ], Array(4).fill("function,true\n"));
    assertStringIncludes(
      await outputOf(["--permission", "--allow-fs-read=*", "program.js"]),
      "Node needs --allow-worker",
    );
  });
}

let workerdScript: string | undefined;

async function startWorkerd(flags = ["nodejs_compat"]) {
  if (workerdScript === undefined) {
    using output = await bundled("--platform=browser", "workerd.ts");
    workerdScript = Deno.readTextFileSync(join(output.path, "workerd.js"));
  }
  using directory = scratch();
  directory.write("worker.js", workerdScript);
  const config = directory.write(
    "config.capnp",
    `using Workerd = import "/workerd/workerd.capnp";
    const config :Workerd.Config = (
      services = [(name = "main", worker = (
        modules = [(name = "worker.js", esModule = embed "worker.js")],
        compatibilityDate = "2026-01-01",
        compatibilityFlags = ${JSON.stringify(flags)},
      ))],
      sockets = [(name = "http", address = "127.0.0.1:0", http = (), service = "main")],
    );`,
  );
  const child = start(tool("workerd"), ["serve", config, "--control-fd=1"]);
  const port = await child.printed(/"port":(\d+)/);
  const get = async (route: string) => {
    const response = await fetch(`http://127.0.0.1:${port}/${route}`, {
      signal: AbortSignal.timeout(20_000),
    });
    const body = await response.text();
    assertEquals(response.status, 200, `/${route}: ${child.output()}`);
    return JSON.parse(body);
  };
  return { ...child, get };
}

for (const flags of [["nodejs_compat"], []]) {
  test(`workerd runs the pool inline, with flags [${flags}]`, async () => {
    await using workerd = await startWorkerd(flags);
    const report = JSON.stringify(await workerd.get("scenario"));
    assertReport(report, {
      ...INLINE,
      canShare: true,
      hasAsyncContext: flags.length > 0,
    });
  });
}

test("workerd requests take turns at a module-level lock", async () => {
  await using workerd = await startWorkerd();
  const expected = Array.from({ length: 20 }, (_, n) => n + 1);
  const counts = await Promise.all(
    expected.map(() => workerd.get("increment")),
  );
  assertEquals(counts.sort((a, b) => a - b), expected);
});

test("workerd requests share a keyed lock, a rate limiter and queues", async () => {
  await using workerd = await startWorkerd();
  const sorted = async (route: string) =>
    (await Promise.all([1, 2, 3, 4, 5].map(() => workerd.get(route))))
      .sort((a, b) => a - b);
  assertEquals(await sorted("incrementKey"), [1, 2, 3, 4, 5]);

  const start = Date.now();
  await workerd.get("leaveLimited");
  const last = (await sorted("limited"))[4];
  assertEquals(last - start >= 5 * 30 - 2, true, `${last - start} ms`);

  const taken = workerd.get("takeAny");
  await until(() => workerd.get("putWhenAwaited"));
  assertEquals(await taken, { index: 1, value: 7 });
});

test("workerd requests share a module-level pool, queue and future", async () => {
  await using workerd = await startWorkerd();
  for (const route of ["queueTask", "queueInline", "reserve", "shareFuture"]) {
    const all = Array.from({ length: 10 }, () => workerd.get(route));
    assertEquals(await Promise.all(all), Array(10).fill(null));
  }
});

test("workerd requests share a run, which one may leave after its starter has", async () => {
  await using workerd = await startWorkerd();
  const all = Array.from({ length: 10 }, () => workerd.get("shareRun"));
  assertEquals(await Promise.all(all), Array(10).fill(null));
  const starter = workerd.get("leaveRun");
  await until(async () => await workerd.get("runs") === 1);
  const outcomes = await Promise.all([starter, workerd.get("leaveRun")]);
  assertEquals(outcomes, ["TimeoutError", "TimeoutError"]);
  assertEquals(await workerd.get("runs"), 0);
});

test("workerd keeps the pool slot of a task that outlives its response, unless under waitUntil", async () => {
  await using workerd = await startWorkerd();
  await workerd.get("leaveTaskSafely");
  assertEquals(await workerd.get("queueTask"), null);
  await workerd.get("leaveTask");
  assertEquals(await workerd.get("tryTask"), "TimeoutError");
});

test("workerd timers fire after an earlier request has left its own behind", async () => {
  await using workerd = await startWorkerd();
  await workerd.get("leaveTimers");
  assertEquals(
    await workerd.get("useTimers"),
    ["delay", "timeout", "scheduled", "async", "inline"],
  );
});

test("workerd requests get a lock that an ended request was waiting for", async () => {
  await using workerd = await startWorkerd();
  const holding = workerd.get("hold");
  await until(async () => (await workerd.get("state"))[0]);
  await workerd.get("leaveWaiter");
  const queued = workerd.get("increment");
  await until(async () => (await workerd.get("state"))[1] === 2);
  await workerd.get("release");
  await holding;
  assertEquals([await queued, await workerd.get("increment")], [1, 2]);
});

test("workerd releases a hold that outlives its response under waitUntil", async () => {
  await using workerd = await startWorkerd();
  await workerd.get("leaveHoldSafely");
  assertEquals(await workerd.get("increment"), 2);
});

test("workerd requests time out, and do not enter, after one has ended inside the lock", async () => {
  await using workerd = await startWorkerd();
  await workerd.get("leaveHold");
  assertEquals(await workerd.get("tryLock"), "TimeoutError");
});
