// What runs on the workers. Text is read as Latin-1, one character for each byte, so that any
// encoding comes out as it went in.

import { Buffer } from "node:buffer";
import {
  type AtomicLong,
  defineTasks,
  type SharedMap,
} from "@latchwork/concurrent";

/** The files, end to end, make one range of bytes. */
export interface Input {
  path: string;
  start: number;
  size: number;
}

export interface Job {
  inputs: Input[];
  byLine: boolean;
  counts: SharedMap<string, number>;
  bytesDone: AtomicLong;
}

const OVERRUN_BYTES = 4096;

function readText(file: Deno.FsFile, size: number): string {
  const bytes = Buffer.allocUnsafe(size);
  let length = 0;
  while (length < size) {
    const count = file.readSync(bytes.subarray(length));
    if (count === null) break;
    length += count;
  }
  return bytes.toString("latin1", 0, length);
}

/** The words or lines that start in bytes `from` to `to`. The last may end far beyond. */
function itemsIn(path: string, from: number, to: number, byLine: boolean) {
  const separator = byLine ? /\n/ : /[\t-\r ]/;
  using file = Deno.openSync(path);
  file.seekSync(Math.max(from - 1, 0), Deno.SeekMode.Start);
  // An item starts after a separator, so this looks one byte back.
  let text = from === 0
    ? `\n${readText(file, to - 1)}`
    : readText(file, to - from);
  const first = text.search(separator);
  if (first === -1) return [];
  let isAtEnd = false;
  for (let end = -1; end === -1 && !isAtEnd;) {
    const more = readText(file, OVERRUN_BYTES);
    end = more.search(separator);
    isAtEnd = more === "";
    text += end === -1 ? more : more.slice(0, end);
  }
  text = text.slice(first + 1);
  return byLine ? text.split("\n") : text.match(/[^\t-\r ]+/g) ?? [];
}

export default defineTasks(import.meta.url, {
  count(from: number, to: number, { inputs, byLine, counts, bytesDone }: Job) {
    // A frequent word then costs one write to shared memory for each piece, not for each use.
    const tally = new Map<string, number>();
    for (const { path, start, size } of inputs) {
      const [first, end] = [
        Math.max(from - start, 0),
        Math.min(to - start, size),
      ];
      if (first >= end) continue;
      for (const item of itemsIn(path, first, end, byLine)) {
        tally.set(item, (tally.get(item) ?? 0) + 1);
      }
    }
    for (const [item, count] of tally) counts.increment(item, count);
    bytesDone.addAndGet(BigInt(to - from));
  },
});
