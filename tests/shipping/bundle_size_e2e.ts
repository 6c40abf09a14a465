// A bundle holds only what it uses, and a pool's bundle still holds every primitive.
import { assertEquals, assertLessOrEqual } from "@std/assert";
import { join } from "node:path";
import * as sync from "../../sync/mod.ts";
import {
  deno,
  libraryFiles,
  read,
  run,
  type Scratch,
  scratch,
} from "../_support/project.ts";
import { PERMISSIONS, projectWithTarball, SLOW, test } from "./consumer.ts";

const NAME = "@latchwork/concurrent";
const KB = 1024;
/** For each name: the limit on its bundle, and an expression that is true if it works. */
const IMPORTS = {
  TimeoutError: [2 * KB, 'new TimeoutError().name === "TimeoutError"'],
  AtomicInteger: [6 * KB, "new AtomicInteger(1).incrementAndGet() === 2"],
  CompletableFuture: [
    25 * KB,
    "await CompletableFuture.from(Promise.resolve(1)).thenApply((n) => n === 1)",
  ],
  ReentrantLock: [
    60 * KB,
    "await new ReentrantLock().withLock((guard) => guard.isHeld)",
  ],
} as const;

/** The package as npm installs it from git: the tarball's files, with the project's `package.json`. */
async function projectWithPackage() {
  const project = await projectWithTarball();
  await run("npm", ["install", "--no-save", "esbuild@0.28.2"], {
    cwd: project.path,
    timeout: SLOW,
  });
  const root = join(project.path, "node_modules", NAME);
  Deno.renameSync(root, `${root}-dist`);
  project.write(`node_modules/${NAME}/package.json`, read("package.json"));
  Deno.renameSync(`${root}-dist`, join(root, "dist"));
  Deno.removeSync(join(root, "dist/package.json"));
  return project;
}

/** The source as JSR serves it, with no `package.json`. */
function projectWithSource() {
  const project = scratch();
  for (const path of libraryFiles()) {
    project.write(`library/${path}`, read(path));
  }
  project.write(
    "deno.json",
    JSON.stringify({ imports: { [NAME]: "./library/mod.ts" } }),
  );
  return project;
}

const BUILDS = [{
  title: "esbuild on the package",
  makeProject: projectWithPackage,

  split: "--splitting",
  bundle: ({ path }: Scratch, ...args: string[]) =>
    run(join(path, "node_modules/.bin/esbuild"), [
      "--bundle",
      "--minify",
      "--format=esm",
      ...args,
    ], { cwd: path }),
}, {
  title: "deno bundle on the source",
  makeProject: projectWithSource,

  split: "--code-splitting",
  bundle: ({ path }: Scratch, ...args: string[]) =>
    deno(["bundle", "--minify", ...args], { cwd: path }),
}];

/** Of the primitives, the task module names only types, so only the pool can keep their code. */
const TASKS = `
  import { defineTasks, type Handle } from "${NAME}";
  export default defineTasks(import.meta.url, {
    kindsOf: (primitives: { toHandle(): Handle<string> }[]) =>
      primitives.map((primitive) => primitive.toHandle().kind),
  });`;

const MAIN = `
  import * as library from "${NAME}";
  import tasks from "./tasks.ts";
  const lock = new library.ReentrantLock();
  const primitives = [
    new library.AtomicBoolean(),
    new library.AtomicInteger(),
    new library.AtomicLong(),
    new library.BlockingQueue(1),
    lock.newCondition(),
    new library.CountDownLatch(1),
    new library.CyclicBarrier(1),
    new library.Once(),
    new library.RateLimiter({ limit: 1, period: 1 }),
    new library.ReadWriteLock(),
    lock,
    new library.Semaphore(1),
    new library.SharedMap(),
  ];
  const pool = new library.WorkerPool(tasks, { size: 1 });
  console.log(pool.mode, ...await pool.submit("kindsOf", [primitives]));
  pool.shutdown();`;

const SHAREABLE = Object.entries(sync)
  .filter(([, value]) => "fromHandle" in value)
  .map(([name]) => name);

for (const { title, makeProject, split, bundle } of BUILDS) {
  test(`${title} keeps only what is used, and every primitive for a pool`, async () => {
    using project = await makeProject();
    for (const [name, [limit, use]] of Object.entries(IMPORTS)) {
      project.write(
        "entry.ts",
        `import { ${name} } from "${NAME}"; console.log(${use});`,
      );
      const { stdout: code } = await bundle(project, "entry.ts");
      assertLessOrEqual(code.length, limit, name);
      const { stdout } = await deno(["run", project.write("out.js", code)]);
      assertEquals(stdout.trim(), "true", name);
    }

    project.write("main.ts", MAIN);
    project.write("tasks.ts", TASKS);
    await bundle(project, split, "--outdir=out", "main.ts", "tasks.ts");
    const { stdout } = await deno(["run", ...PERMISSIONS, "out/main.js"], {
      cwd: project.path,
    });
    assertEquals(stdout.trim().split(" "), ["workers", ...SHAREABLE]);
  });
}
