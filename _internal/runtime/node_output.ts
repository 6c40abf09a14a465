// Node and Bun pass a worker's output to the main thread, a message at a time. What has not arrived
// is lost when the process exits, and none arrives while either thread is busy.

import { builtinModule, newSharedWord } from "./platform.ts";

type Written = (error?: unknown) => void;

export interface OutputStream {
  write(
    chunk: string | Uint8Array,
    encoding?: string | Written,
    onWritten?: Written,
  ): boolean;
}

interface NodeFiles {
  writeSync(descriptor: number, bytes: Uint8Array, offset: number): number;
}

interface NodeBuffers {
  Buffer: { from(text: string, encoding: string | undefined): Uint8Array };
}

/** How long to wait for the reader of a full pipe, before trying again. */
const RETRY_MS = 1;

/** Gives the error that stopped it, if any. */
function writeAll(descriptor: number, bytes: Uint8Array): unknown {
  const files = builtinModule<NodeFiles>("node:fs")!;
  for (let offset = 0; offset < bytes.length;) {
    try {
      offset += files.writeSync(descriptor, bytes, offset);
    } catch (error) {
      if ((error as { code?: string }).code !== "EAGAIN") return error;
      Atomics.wait(newSharedWord(), 0, 0, RETRY_MS);
    }
  }
}

/** Has `stream` write to the process's file `descriptor` before each `write` returns. */
export function writeThrough(stream: OutputStream, descriptor: number): void {
  const { Buffer } = builtinModule<NodeBuffers>("node:buffer")!;
  const refuse = stream.write.bind(stream);
  stream.write = (chunk, encoding, onWritten) => {
    if (typeof encoding === "function") {
      onWritten = encoding;
      encoding = undefined;
    }
    const bytes = typeof chunk === "string"
      ? Buffer.from(chunk, encoding)
      : chunk;
    if (!(bytes instanceof Uint8Array)) return refuse(chunk, onWritten);
    const error = writeAll(descriptor, bytes);
    if (onWritten) queueMicrotask(() => onWritten(error));
    return true;
  };
}
