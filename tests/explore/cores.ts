// Threads that take turns switch several times faster on one core than across two.

const MASK_BYTES = 128;
/** Each core gets three workers, and the largest scenario sets the time anyway. */
const MOST_CORES = 8;

function affinity(call: "get" | "set", mask: Uint8Array<ArrayBuffer>) {
  if (Deno.build.os !== "linux") return false;
  const name = `sched_${call}affinity`;
  try {
    const libc = Deno.dlopen("libc.so.6", {
      [name]: { parameters: ["i32", "usize", "buffer"], result: "i32" },
    });
    const status = libc.symbols[name](0, BigInt(MASK_BYTES), mask);
    libc.close();
    return status === 0;
  } catch {
    return false;
  }
}

/** The cores that this process may use, or one `undefined` where threads cannot be pinned. */
export function usableCores(): (number | undefined)[] {
  const mask = new Uint8Array(MASK_BYTES);
  if (!affinity("get", mask)) return [undefined];
  return Array.from({ length: 8 * MASK_BYTES }, (_, core) => core)
    .filter((core) => mask[core >> 3] >> (core & 7) & 1)
    .slice(0, Math.min(navigator.hardwareConcurrency, MOST_CORES));
}

export function pinThread(core: number) {
  const mask = new Uint8Array(MASK_BYTES);
  mask[core >> 3] = 1 << (core & 7);
  affinity("set", mask);
}
