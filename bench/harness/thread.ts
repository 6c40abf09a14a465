// Plain workers, for work that should not go through the pool.

import type { jobs } from "../workers/sync_worker.ts";

type Jobs = typeof jobs;

export function workerUrl(file: string): URL {
  return new URL(`../workers/${file}`, import.meta.url);
}

export function startWorker(stack: AsyncDisposableStack, file: string): Worker {
  const worker = new Worker(workerUrl(file), { type: "module" });
  stack.defer(() => worker.terminate());
  return worker;
}

/** Sets up a job of sync_worker.ts on a new thread. Gives a function that runs it once. */
export async function startJob<K extends keyof Jobs>(
  stack: AsyncDisposableStack,
  name: K,
  args: Parameters<Jobs[K]>,
): Promise<() => Promise<unknown>> {
  const worker = startWorker(stack, "sync_worker.ts");
  const ask = (message: unknown, transfer: Transferable[] = []) =>
    new Promise((resolve) => {
      worker.onmessage = ({ data }) => resolve(data);
      worker.postMessage(message, transfer);
    });
  const ports = (args as unknown[]).filter((arg) => arg instanceof MessagePort);
  await ask({ name, args }, ports);
  return () => ask(null);
}
