// Prints the SHA-256 of every regular file under the given paths, as `sha256sum` does, on all cores.
//
//   deno task demo [PATH…]

import {
  ReentrantLock,
  ScheduledExecutor,
  WorkerPool,
} from "@latchwork/concurrent";
import tasks, { BYTES, FILES } from "./tasks.ts";

const start = performance.now();
const onTerminal = Deno.stderr.isTerminal();
const lock = new ReentrantLock({ name: "totals" });
const counts = new Float64Array(new SharedArrayBuffer(16));
const files: string[] = [];
let expectedBytes = 0;
let barIsDrawn = false;

/** Replaces the progress bar with `text`. */
function drawBar(text: string): void {
  if (!text && !barIsDrawn) return;
  Deno.stderr.writeSync(new TextEncoder().encode(`\r\x1b[K${text}`));
  barIsDrawn = text !== "";
}

function escape(path: string): string {
  return path.replaceAll("\\", "\\\\").replaceAll("\n", "\\n").replaceAll(
    "\r",
    "\\r",
  );
}

function complain(path: string, problem: string): void {
  drawBar("");
  console.error(
    `checksum: ${escape(path)}: ${problem.replace(/ \(os error.*/s, "")}`,
  );
  Deno.exitCode = 1;
}

/** Lists the regular files at or under `path`, in order of name. It follows no symbolic link. */
function walk(path: string, skipped: string[]): void {
  try {
    const info = Deno.lstatSync(path);
    if (info.isFile) {
      files.push(path);
      expectedBytes += info.size;
    } else if (info.isDirectory) {
      const names = Array.from(Deno.readDirSync(path), (entry) => entry.name);
      const prefix = path.endsWith("/") ? path : `${path}/`;
      for (const name of names.sort()) {
        if (!skipped.includes(name)) walk(prefix + name, skipped);
      }
    }
  } catch (error) {
    complain(path, (error as Error).message);
  }
}

async function drawProgress(): Promise<void> {
  const [done, bytes] = await lock.withLock(
    () => [counts[FILES], counts[BYTES]],
  );
  const width = Math.round(30 * Math.min(bytes / (expectedBytes || 1), 1));
  drawBar(`[${"#".repeat(width).padEnd(30)}] ${done} of ${files.length} files`);
}

if (Deno.args.length > 0) {
  for (const path of Deno.args) walk(path, []);
} else {
  Deno.chdir(new URL("../..", import.meta.url));
  walk(".", [".git", "node_modules"]);
}

{
  await using pool = new WorkerPool(tasks);
  await using scheduler = new ScheduledExecutor();
  if (onTerminal) scheduler.scheduleAtFixedRate(drawProgress, 100);

  // The wide buffer keeps the other cores busy while one is on a large file.
  for await (
    const { path, digest, problem } of pool.map("hash", files, {
      args: [{ lock, counts }],
      buffer: 10_000,
    })
  ) {
    if (problem !== undefined) {
      complain(path, problem);
    } else {
      const name = escape(path);
      drawBar("");
      console.log(`${name === path ? "" : "\\"}${digest}  ${name}`);
    }
  }
}

const seconds = (performance.now() - start) / 1000;
const speed = (counts[BYTES] / 1e6 / seconds).toFixed(1);
drawBar("");
console.error(
  `${counts[FILES]} files, ${counts[BYTES]} bytes in ${
    seconds.toFixed(2)
  } s (${speed} MB/s)`,
);
