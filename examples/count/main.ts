// Counts the words or lines of large files on all cores, and prints what `sort | uniq -c` would.

import { Buffer } from "node:buffer";
import { parseArgs } from "node:util";
import {
  AtomicLong,
  ScheduledExecutor,
  SharedMap,
  WorkerPool,
} from "@latchwork/concurrent";
import tasks, { type Input, type Job } from "./tasks.ts";

const USAGE =
  `Usage: deno task demo:count [--lines] [--top N] [--memory MIB] [--progress] FILE…

--lines     count whole lines, not words
--top       print only the N most frequent, the most frequent first
--memory    the most that the counts may take (default: 1024)
--progress  show progress even if standard error is not a terminal`;

const PIECE_BYTES = 2 ** 20;
const LINES_AT_ONCE = 10_000;

function parseArguments() {
  const { values, positionals: paths } = parseArgs({
    args: Deno.args,
    allowPositionals: true,
    options: {
      lines: { type: "boolean", default: false },
      top: { type: "string" },
      memory: { type: "string", default: "1024" },
      progress: { type: "boolean", default: Deno.stderr.isTerminal() },
    },
  });
  const isCount = (text = "1") => /^[1-9]\d*$/.test(text);
  if (paths.length === 0 || !isCount(values.top) || !isCount(values.memory)) {
    throw new Error(`Expected files, and positive integers\n\n${USAGE}`);
  }
  return { ...values, paths };
}

function write(stream: typeof Deno.stdout, text: string): void {
  const bytes = Buffer.from(text, "latin1");
  for (let at = 0; at < bytes.length;) {
    at += stream.writeSync(bytes.subarray(at));
  }
}

async function main(): Promise<void> {
  const { paths, lines, top, memory, progress } = parseArguments();
  let total = 0;
  const inputs = paths.map((path): Input => {
    const { isFile, size } = Deno.statSync(path);
    if (!isFile) throw new Error(`${path} is not a regular file`);
    total += size;
    return { path, start: total - size, size };
  });
  const counts = new SharedMap<string, number>({
    name: "counts",
    maxTotalBytes: Number(memory) * 2 ** 20,
  });
  const job: Job = {
    inputs,
    byLine: lines,
    counts,
    bytesDone: new AtomicLong(),
  };

  function drawProgress(): void {
    const percent = Math.floor(100 * Number(job.bytesDone.get()) / total || 0);
    write(
      Deno.stderr,
      `\r${percent}% of ${total} bytes, ${counts.size} distinct`,
    );
  }

  try {
    await using pool = new WorkerPool(tasks);
    await using scheduler = new ScheduledExecutor();
    if (progress) scheduler.scheduleAtFixedRate(drawProgress, 100);
    await pool.mapRange("count", [0, total], {
      args: [job],
      chunk: PIECE_BYTES,
    });
    if (progress) drawProgress();
  } finally {
    if (progress) console.error();
  }

  let rows = [...counts].sort(([a], [b]) => a < b ? -1 : 1);
  if (top) rows = rows.sort(([, a], [, b]) => b - a).slice(0, Number(top));
  for (let at = 0; at < rows.length; at += LINES_AT_ONCE) {
    const text = rows.slice(at, at + LINES_AT_ONCE)
      .map(([item, count]) => `${String(count).padStart(7)} ${item}\n`);
    write(Deno.stdout, text.join(""));
  }
}

try {
  await main();
} catch (error) {
  // A reader such as `head` may leave early.
  if (!(error instanceof Deno.errors.BrokenPipe)) {
    console.error(`count: ${(error as Error).message}`);
    Deno.exitCode = 1;
  }
}
