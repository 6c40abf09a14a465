// What the contenders run.

export const work = {
  increment: (n: number) => n + 1,
  echo: (value: unknown) => value,
  add: (counts: Int32Array, n: number) => Atomics.add(counts, 0, n),
  /** The cost of an index grows with it, so equal pieces are unequal work. */
  uneven(from: number, to: number) {
    let sum = 0;
    for (let i = from; i < to; i++) {
      let x = i + 1;
      for (let step = 0; step < i; step++) {
        x ^= x << 13;
        x ^= x >>> 17;
        x ^= x << 5;
      }
      sum += x & 0xff;
    }
    return sum;
  },
};

/** `deposit` for a contender that has no lock to send, with a futex mutex. */
export function deposit(lock: Int32Array, balance: Float64Array, n: number) {
  while (Atomics.compareExchange(lock, 0, 0, 1) !== 0) Atomics.wait(lock, 0, 1);
  balance[0] += n;
  Atomics.store(lock, 0, 0);
  Atomics.notify(lock, 0, 1);
}
