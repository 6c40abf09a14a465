// The least that a pool on messages needs: one worker, and an id, a name and the arguments.

import type { Contender } from "./contender.ts";

export default function start(): Contender {
  const url = import.meta.resolve("./post_message_worker.ts");
  const worker = new Worker(url, { type: "module" });
  const waiting = new Map<number, (value: unknown) => void>();
  let id = 0;
  worker.onmessage = ({ data }) => {
    waiting.get(data.id)!(data.value);
    waiting.delete(data.id);
  };
  return {
    call: (name, args) =>
      new Promise((resolve) => {
        waiting.set(++id, resolve);
        worker.postMessage({ id, name, args });
      }),
    newLock: () => new Int32Array(new SharedArrayBuffer(4)),
    close: () => worker.terminate(),
  };
}
