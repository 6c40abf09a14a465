// Node, and both versions of Deno, run the installed package in installed_e2e.ts.
import { assertEquals } from "@std/assert";
import { join } from "node:path";
import { until } from "../_support/deadline.ts";
import { deno, scratch, serve, start } from "../_support/project.ts";
import {
  assertReport,
  bundled,
  projectWithTarball,
  test,
  tool,
} from "./consumer.ts";

const INLINE = { mode: "inline", canShare: false, canBlock: false };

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

const PAGE = `<!doctype html>
<script>
  onerror = (message) => fetch("/report", { method: "POST", body: JSON.stringify(message) });
</script>
<script type="module" src="/browser.js"></script>`;

async function reportFromChromium(headers: Record<string, string>) {
  using site = await bundled(
    "--platform=browser",
    "--code-splitting",
    "browser.ts",
    "tasks.ts",
  );
  let report: string | undefined;
  await using server = serve(async (request) => {
    const { pathname } = new URL(request.url);
    if (pathname === "/report") report ??= await request.text();
    const [body, type] = pathname.endsWith(".js")
      ? [Deno.readTextFileSync(join(site.path, pathname)), "text/javascript"]
      : [PAGE, "text/html"];
    return new Response(body, {
      headers: { ...headers, "content-type": type },
    });
  });
  using profile = scratch();
  await using browser = start(Deno.env.get("CHROMIUM") ?? "chromium", [
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
    "--enable-logging=stderr",
    `--user-data-dir=${profile.path}`,
    ...Deno.uid() === 0 ? ["--no-sandbox"] : [],
    server.url,
  ]);
  await until(() => report !== undefined, 60_000).catch((cause) => {
    throw new Error(`Chromium sent no report\n${browser.output()}`, { cause });
  });
  browser.kill("SIGTERM");
  await browser.status;
  return report!;
}

test("Chromium runs the pool on workers when cross-origin isolated", async () => {
  const report = await reportFromChromium({
    "cross-origin-opener-policy": "same-origin",
    "cross-origin-embedder-policy": "require-corp",
  });
  assertReport(report, { canBlock: false, hasAsyncContext: false });
});

test("Chromium runs the pool inline when not isolated", async () => {
  assertReport(await reportFromChromium({}), {
    ...INLINE,
    hasAsyncContext: false,
  });
});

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
