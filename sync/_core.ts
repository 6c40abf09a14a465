// What every primitive has behind its public class.

import {
  checkFunction,
  checkOptional,
  checkOptions,
  isThenable,
} from "../_internal/check.ts";
import { INSPECT } from "../_internal/runtime/platform.ts";
import type { Gate } from "../_internal/parking/wait_request.ts";
import { WaitQueue } from "../_internal/parking/wait_queue.ts";
import { newTableSlab, SLAB_TABLES } from "../_internal/parking/wait_table.ts";
import type { FairnessOptions, NameOptions } from "./types.ts";

/** The constructor's arguments, as a handle carries them. */
export interface Settings extends FairnessOptions {
  parties?: number;
  capacity?: number;
  maxBytes?: number;
  limit?: number;
  period?: number;
  burst?: number;
  evict?: boolean;
  ttl?: number;
}

/** One class of primitive. Its functions must not refer to any instance. */
export interface CoreType<C extends Core = Core> {
  readonly kind: string;
  /** A new primitive, which will then adopt another's memory. */
  create(settings: Settings): C;
  /** Whether `threadId` holds something that its death must give up. */
  isHeldBy?(
    buffers: SharedArrayBuffer[],
    threadId: number,
    index: number,
  ): boolean;
}

export abstract class Core {
  declare readonly type: CoreType;
  /** The public object. A lock that has only arrived inside a condition has none yet. */
  declare facade: object | undefined;
  declare settings: Settings;
  /** Its place in its buffers, if those are a slab. It is set by `share`, or before `adopt`. */
  slabIndex = 0;
  /** Set once it has been shared. The registry lists its buffers for as long as this is alive. */
  registration: object | undefined;

  constructor(type: CoreType, facade: object | undefined, settings: Settings) {
    this.type = type;
    this.facade = facade;
    this.settings = settings;
  }

  /** The primitive, as messages name it. */
  get label(): string {
    return labelOf(this.type.kind, this.settings.name);
  }

  /** This thread's id in the primitive's memory. */
  abstract get threadId(): number;
  /** Moves to shared memory. Primitives that are cut from one slab give the same array. */
  abstract share(): SharedArrayBuffer[];
  /** Switches to another thread's memory. Without a `threadId`, it draws a new one. */
  abstract adopt(
    buffers: SharedArrayBuffer[],
    threadId: number | undefined,
  ): void;
  /** Gives up what a dead thread held or waited for, in place of the usual steps of `reapCore`. */
  reap?(dead: number): void;
}

/** The slab that is being filled. A place is used once: another thread may still have it. */
interface OpenSlab {
  readonly buffers: WeakRef<SharedArrayBuffer[]>;
  /** How many slabs of its type came before it. */
  readonly serial: number;
  /** Keeps it alive. Else primitives that are given away between collections get a slab each. */
  readonly pinned: SharedArrayBuffer[] | undefined;
  used: number;
}

/** A thread that shares little keeps no memory once it has dropped its primitives. */
const UNPINNED_SLABS = 16;
const openSlabs = new Map<CoreType, OpenSlab>();

/** A primitive that is one state and one queue of waiters. Once shared, it lives in a slab. */
export abstract class QueuedCore extends Core implements Gate {
  readonly queue: WaitQueue = new WaitQueue(this);

  abstract admits(want: number): boolean;

  get threadId(): number {
    return this.queue.table.threadId;
  }

  get words(): Int32Array {
    return this.queue.table.words;
  }

  share(): SharedArrayBuffer[] {
    let slab = openSlabs.get(this.type);
    let buffers = slab?.buffers.deref();
    if (
      slab === undefined || buffers === undefined || slab.used === SLAB_TABLES
    ) {
      buffers = this.newSlab();
      const serial = slab === undefined ? 0 : slab.serial + 1;
      const pinned = serial < UNPINNED_SLABS ? undefined : buffers;
      slab = { buffers: new WeakRef(buffers), serial, pinned, used: 0 };
      openSlabs.set(this.type, slab);
    }
    this.slabIndex = slab.used++;
    this.queue.share(buffers[0]!, this.slabIndex);
    return buffers;
  }

  protected newSlab(): SharedArrayBuffer[] {
    return [newTableSlab()];
  }

  adopt(buffers: SharedArrayBuffer[], threadId: number | undefined): void {
    this.queue.table.adopt(buffers[0]!, threadId, this.slabIndex);
  }
}

export function labelOf(kind: string, name: string | undefined): string {
  return name === undefined ? kind : `${kind} ${JSON.stringify(name)}`;
}

export const NO_SETTINGS: Settings = {};

export function nameSettings(
  action: string,
  options: NameOptions | undefined,
): Settings {
  checkOptions(action, options);
  const name = options?.name;
  checkOptional(action, "name", name, "string");
  return name === undefined ? NO_SETTINGS : { name };
}

export function fairnessSettings(
  action: string,
  options: FairnessOptions | undefined,
): Settings {
  const settings = nameSettings(action, options);
  const fair = options?.fair;
  checkOptional(action, "fair", fair, "boolean");
  return fair ? { name: settings.name, fair } : settings;
}

function asyncCallbackError(action: string, instead: string): TypeError {
  return new TypeError(
    `Cannot ${action} as its callback is async, and would go on after the call has ended: use ${instead}`,
  );
}

/** Refuses an async function before any of it has run. */
export function checkSyncCallback(
  action: string,
  instead: string,
  fn: unknown,
): void {
  checkFunction(action, "the callback", fn);
  if (
    (fn as { [Symbol.toStringTag]?: string })[Symbol.toStringTag] ===
      "AsyncFunction"
  ) {
    throw asyncCallbackError(action, instead);
  }
}

export function checkSyncResult(
  action: string,
  instead: string,
  result: unknown,
): void {
  if (isThenable(result)) throw asyncCallbackError(action, instead);
}

/**
 * Sets what `console.log` shows, without adding a member to the class's public type. Constructors
 * call it, since a static block or a computed key would keep the class in every bundle.
 */
export function showAs<T extends object>(
  prototype: T,
  show: (instance: T) => string,
): void {
  if (Object.hasOwn(prototype, INSPECT)) return;
  Reflect.defineProperty(prototype, INSPECT, {
    value(this: T): string {
      return this === prototype ? "{}" : show(this);
    },
    configurable: true,
  });
}

export function plural(count: number, noun: string): string {
  return `${count} ${noun}${count === 1 ? "" : "s"}`;
}
