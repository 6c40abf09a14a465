// Whether memory has levelled off.

/** In MiB: the whole process, and the main thread's heap after a collection. */
export interface Sample {
  rss: number;
  heap: number;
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
  return { rss: of("rss"), heap: of("heap") };
}

/** Allows for noise: a tenth of the resident size, and a MiB of heap. */
export function isLevel(samples: Sample[]) {
  const { rss, heap } = growth(samples);
  return rss <= median(samples, 1, "rss") / 10 && heap <= 1;
}
