// How a worker pool carries primitives, wherever they are in arguments and results.

import { bytesOf, toHandle } from "./_registry.ts";

import { AtomicBoolean } from "./atomic_boolean.ts";
import { AtomicInteger } from "./atomic_integer.ts";
import { AtomicLong } from "./atomic_long.ts";
import { BlockingQueue } from "./blocking_queue.ts";
import { Condition } from "./condition.ts";
import { CountDownLatch } from "./count_down_latch.ts";
import { CyclicBarrier } from "./cyclic_barrier.ts";
import { Once } from "./once.ts";
import { RateLimiter } from "./rate_limiter.ts";
import { ReadWriteLock, Side } from "./read_write_lock.ts";
import { ReentrantLock } from "./reentrant_lock.ts";
import { Semaphore } from "./semaphore.ts";
import { SharedMap } from "./shared_map.ts";
import type { Handle } from "./types.ts";

/** Keyed by the `kind` of their handles. */
const CLASSES = {
  AtomicBoolean,
  AtomicInteger,
  AtomicLong,
  BlockingQueue,
  Condition,
  CountDownLatch,
  CyclicBarrier,
  Once,
  RateLimiter,
  ReadWriteLock,
  ReentrantLock,
  Semaphore,
  SharedMap,
};

let prototypes: Set<unknown> | undefined;

interface Wire {
  readonly handle: Handle<keyof typeof CLASSES>;
  /** For one side of a `ReadWriteLock`. */
  readonly side?: "readLock" | "writeLock";
}

export function isPrimitive(value: object): boolean {
  // It is `instanceof` for all the classes at once, which is asked of every instance in a call.
  prototypes ??= new Set(
    [Side, ...Object.values(CLASSES)].map((type) => type.prototype),
  );
  for (let at = value; (at = Object.getPrototypeOf(at)) !== null;) {
    if (prototypes.has(at)) return true;
  }
  return false;
}

export function toWire(primitive: object): unknown {
  if (!(primitive instanceof Side)) {
    return { handle: (primitive as { toHandle(): unknown }).toHandle() };
  }
  const { state, isExclusive } = Side.lockerOf(primitive);
  return {
    handle: toHandle(state),
    side: isExclusive ? "writeLock" : "readLock",
  };
}

export function wireBytes(wire: unknown): number {
  return bytesOf((wire as Wire).handle);
}

export function fromWire(wire: unknown): object {
  const { handle, side } = wire as Wire;
  const type: { fromHandle(handle: never): object } = CLASSES[handle.kind];
  const primitive = type.fromHandle(handle as never);
  return side === undefined ? primitive : (primitive as ReadWriteLock)[side];
}
