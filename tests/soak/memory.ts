// Whether memory has levelled off.
import { count, type World } from "./world.ts";

const MIB = 2 ** 20;

/** In MiB. */
export interface Sample {
  /** The whole process. */
  rss: number;
  /** What V8 has taken for the workers' heaps. It enlarges each in steps as the worker ages. */
  workers: number;
  /** What is resident apart from that. */
  rest: number;
  /** The main thread's heap after a collection. */
  heap: number;
}

/** Keeps this worker's heap in the sum of all, until the function that it gives is called. */
export function publishHeap(world: World) {
  let published = 0;
  const publish = (bytes = Deno.memoryUsage().heapTotal) => {
    count(world, "workerHeaps", bytes - published);
    published = bytes;
  };
  publish();
  const timer = setInterval(() => publish(), 1000);
  return () => {
    clearInterval(timer);
    publish(0);
  };
}

export function sample(world: World): Sample {
  (globalThis as { gc?: () => void }).gc?.();
  const { rss, heapUsed } = Deno.memoryUsage();
  const workers = count(world, "workerHeaps", 0);
  return {
    rss: rss / MIB,
    workers: workers / MIB,
    rest: (rss - workers) / MIB,
    heap: heapUsed / MIB,
  };
}

export function describe({ rss, workers, rest, heap }: Sample) {
  const [all, theirs, other] = [rss, workers, rest].map(Math.round);
  return `${all} MiB resident (${theirs} in workers' heaps, ${other} elsewhere), ${
    heap.toFixed(2)
  } MiB of main heap`;
}

function median(samples: Sample[], third: number, key: keyof Sample) {
  const size = Math.floor(samples.length / 3);
  const values = samples.slice(third * size, (third + 1) * size).map((sample) =>
    sample[key]
  );
  return values.sort((a, b) => a - b)[size >> 1];
}

/** From the middle third of the run to the last. The first is for warming up. */
export function growth(samples: Sample[]): Sample {
  const of = (key: keyof Sample) =>
    median(samples, 2, key) - median(samples, 1, key);
  return {
    rss: of("rss"),
    workers: of("workers"),
    rest: of("rest"),
    heap: of("heap"),
  };
}

/** Allows for noise: a tenth of the resident size, and a MiB of heap. */
export function isLevel(samples: Sample[]) {
  const { rss, heap } = growth(samples);
  return rss <= median(samples, 1, "rss") / 10 && heap <= 1;
}
