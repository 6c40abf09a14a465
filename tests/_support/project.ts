// Finding the project's files, and running programs on them.
import { writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { fileURLToPath } from "node:url";
import { until } from "./deadline.ts";

export const ROOT = fileURLToPath(new URL("../../", import.meta.url));

export const LIBRARY_FOLDERS = [
  "_internal",
  "diagnostics",
  "distributed",
  "futures",
  "scheduling",
  "sync",
  "testing",
];

/** Every file below `folder`, as sorted paths from `root`. */
export function filesIn(folder: string, root = ROOT): string[] {
  return [...Deno.readDirSync(join(root, folder))].flatMap((entry) => {
    const path = folder ? `${folder}/${entry.name}` : entry.name;
    return entry.isDirectory ? filesIn(path, root) : [path];
  }).sort();
}

export function libraryFiles() {
  return ["mod.ts", ...LIBRARY_FOLDERS.flatMap((folder) => filesIn(folder))];
}

export function read(path: string) {
  return Deno.readTextFileSync(join(ROOT, path));
}

/** An empty directory outside the checkout, removed on disposal. */
export function scratch() {
  const path = Deno.realPathSync(
    Deno.makeTempDirSync({ prefix: "latchwork-" }),
  );
  return {
    path,
    write(name: string, content: string | Uint8Array) {
      const file = join(path, name);
      Deno.mkdirSync(dirname(file), { recursive: true });
      writeFileSync(file, content);
      return file;
    },
    [Symbol.dispose]: () => Deno.removeSync(path, { recursive: true }),
  };
}

export type Scratch = ReturnType<typeof scratch>;

interface RunOptions {
  cwd?: string;
  env?: Record<string, string>;
  timeout?: number;
}

function spawn(program: string, args: string[], cwd: string, env = {}) {
  return new Deno.Command(program, {
    args,
    cwd,
    env: { NO_COLOR: "1", DENO_NO_UPDATE_CHECK: "1", ...env },
    stdin: "null",
    stdout: "piped",
    stderr: "piped",
  }).spawn();
}

/** Runs a program to its end. Throws, with all that it printed, unless it exits with 0 in time. */
export async function run(
  program: string,
  args: string[],
  { cwd = ROOT, env, timeout = 50_000 }: RunOptions = {},
) {
  const child = spawn(program, args, cwd, env);
  const timer = setTimeout(() => child.kill("SIGKILL"), timeout);
  const result = await child.output();
  clearTimeout(timer);
  const stdout = new TextDecoder().decode(result.stdout);
  const stderr = new TextDecoder().decode(result.stderr);
  if (!result.success) {
    const end = result.signal ?? `code ${result.code}`;
    const command = [program, ...args].join(" ").slice(0, 300);
    throw new Error(
      `${command} ended with ${end}\n${stdout}${stderr}`,
    );
  }
  return { stdout, stderr };
}

export function deno(args: string[], options?: RunOptions) {
  return run(Deno.execPath(), args, options);
}

/** Starts a long-running program, collects what it prints, and ends it on disposal. */
export function start(
  program: string,
  args: string[],
  { cwd = ROOT, env }: RunOptions = {},
) {
  const child = spawn(program, args, cwd, env);
  let output = "";
  let hasEnded = false;
  const collect = async (stream: typeof child.stdout) => {
    for await (const text of stream.pipeThrough(new TextDecoderStream())) {
      output += text;
    }
  };
  const status = Promise
    .all([child.status, collect(child.stdout), collect(child.stderr)])
    .then(([status]) => status)
    .finally(() => hasEnded = true);
  return {
    status,
    kill: (signal: Deno.Signal) => child.kill(signal),
    output: () => output,
    /** Waits until the program has printed `pattern`, and gives its first group. */
    async printed(pattern: RegExp) {
      await until(() => hasEnded || pattern.test(output));
      const match = output.match(pattern);
      if (!match) throw new Error(`${program} ended early\n${output}`);
      return match[1];
    },
    async [Symbol.asyncDispose]() {
      if (!hasEnded) child.kill("SIGKILL");
      await status;
    },
  };
}

/** A server on a free loopback port. */
export function serve(handler: Deno.ServeHandler) {
  const options = { hostname: "127.0.0.1", port: 0, onListen() {} };
  const server = Deno.serve(options, handler);
  return {
    url: `http://127.0.0.1:${server.addr.port}`,
    [Symbol.asyncDispose]: () => server.shutdown(),
  };
}
