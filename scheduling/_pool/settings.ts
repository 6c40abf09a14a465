// A pool's options: checked, and with their defaults.

import {
  checkDuration,
  checkInteger,
  checkOptional,
  checkOptions,
  refusal,
} from "../../_internal/check.ts";
import {
  coreCount,
  type WorkerFactory,
} from "../../_internal/runtime/workers.ts";
import { simulator } from "../../_internal/simulator.ts";
import type { WorkerPoolOptions } from "../worker_pool_types.ts";
import type { Definition } from "./definition.ts";
import { Payload } from "./transport/payload.ts";

/** The same on every machine, so that a seed replays anywhere. */
const SIMULATED_CORES = 4;
/** A worker needs this much to load. It also catches a number of megabytes. */
const LEAST_HEAP = 0x80_0000; // 8 MB
const LARGE_BUFFER = 0x1_0000; // 64 KB

export interface Settings {
  readonly size: number;
  readonly concurrency: number;
  readonly capacity: number;
  readonly idleTimeout: number;
  readonly initTimeout: number;
  readonly hardTimeout: number;
  readonly maxHeap: number;
  readonly createWorker: WorkerFactory | undefined;
  /** Sealed. There is one if the tasks have an `init`. */
  readonly data: Payload | undefined;
}

/** A time limit that ends a worker. At 0 it would end every one. */
export function checkLimit(action: string, name: string, ms: unknown): void {
  if (ms === undefined) return;
  if (typeof ms === "number" && !(ms > 0)) {
    const rule = `${name} must be more than 0 milliseconds`;
    throw new RangeError(refusal(action, rule, ms));
  }
  checkDuration(action, name, ms);
}

export function settingsOf(
  action: string,
  options: WorkerPoolOptions<unknown> | undefined,
  { init, classes }: Definition,
): Settings {
  checkOptions(action, options);
  const {
    size = simulator() ? SIMULATED_CORES : coreCount(),
    concurrency = 1,
    capacity = Infinity,
    idleTimeout = 10_000,
    initTimeout = 30_000,
    hardTimeout = Infinity,
    maxHeap = Infinity,
    createWorker,
    data,
  } = options ?? {};
  checkInteger(action, "size", size, 1);
  checkInteger(action, "concurrency", concurrency, 1, Infinity);
  checkInteger(action, "capacity", capacity, 0, Infinity);
  checkDuration(action, "idleTimeout", idleTimeout);
  checkLimit(action, "initTimeout", initTimeout);
  checkLimit(action, "hardTimeout", hardTimeout);
  checkInteger(action, "maxHeap, in bytes,", maxHeap, LEAST_HEAP, Infinity);
  checkOptional(action, "createWorker", createWorker, "function");
  if (data !== undefined && init === undefined) {
    const rule = "data needs an init among the options of defineTasks";
    throw new TypeError(refusal(action, rule, data));
  }
  return {
    size,
    concurrency,
    capacity,
    idleTimeout,
    initTimeout,
    hardTimeout,
    maxHeap,
    createWorker,
    data: init &&
      new Payload(LARGE_BUFFER, undefined, classes).pack("data", data).seal(),
  };
}
