// The shared primitives that this thread knows. It makes two handles of one primitive give one
// object, and it is how a dead thread's holds are found. It keeps no primitive alive.

import { describe, refusal } from "../_internal/check.ts";
import { reapQueue } from "../_internal/parking/wait_queue.ts";
import { hasSharedMemory } from "../_internal/runtime/platform.ts";
import { terminatedWorkers, workerRole } from "../_internal/runtime/thread.ts";
import {
  type Core,
  type CoreType,
  QueuedCore,
  type Settings,
} from "./_core.ts";
import { LockState, reapLock } from "./_lock/lock_state.ts";
import type { Handle } from "./types.ts";

/** Raised with any change to a shared layout, since two versions may meet in one process. */
const LAYOUT = 6;

interface FullHandle extends Handle<string> {
  readonly layout: number;
  /** Its block's id, since buffers lose their identity in `postMessage`, and its place there. */
  readonly id: string;
  readonly index: number;
  readonly settings: Settings;
  readonly buffers: SharedArrayBuffer[];
}

interface Entry {
  readonly handle: FullHandle;
  readonly threadId: number;
  readonly core: WeakRef<Core>;
}

/** The buffers of one primitive, or of a slab of them. Listing them by block saves memory. */
interface Block {
  readonly id: string;
  readonly type: CoreType;
  readonly buffers: SharedArrayBuffer[];
  /** By index, with holes. */
  readonly entries: Entry[];
  registration: WeakRef<Registration> | undefined;
}

/** Held by all of a block's cores and by nothing else, so it is collected with the last of them. */
interface Registration {
  readonly block: Block;
}

const blocks = new Map<string, Block>();
/** The ids of the blocks that this thread has made. */
const blockIds = new WeakMap<SharedArrayBuffer[], string>();
let finalizer: FinalizationRegistry<Block> | undefined;
/** A block is swept each time that this many primitives of slabs have been listed. */
const SWEEP_INTERVAL = 64;
let listed = 0;
let unswept: Iterator<Block, undefined> | undefined;

function blockOf(
  id: string,
  type: CoreType,
  buffers: SharedArrayBuffer[],
): Block {
  return blocks.get(id) ??
    { id, type, buffers, entries: [], registration: undefined };
}

function remember(block: Block, core: Core, settings: Settings): void {
  const { slabIndex: index, threadId } = core;
  const isNew = !(index in block.entries);
  if (isNew && index > 0 && ++listed % SWEEP_INTERVAL === 0) sweep();
  const handle = block.entries[index]?.handle ?? Object.freeze({
    kind: block.type.kind,
    layout: LAYOUT,
    id: block.id,
    index,
    settings,
    buffers: block.buffers,
  });
  block.entries[index] = { handle, threadId, core: new WeakRef(core) };
  let registration = block.registration?.deref();
  if (registration === undefined) {
    block.registration = new WeakRef(registration = { block });
    (finalizer ??= new FinalizationRegistry(forget)).register(
      registration,
      block,
    );
    blocks.set(block.id, block);
  }
  core.registration = registration;
}

function indexesIn({ entries }: Block): number[] {
  return Object.keys(entries).map(Number);
}

function isHeldHere({ type, buffers, entries }: Block, index: number): boolean {
  return type.isHeldBy?.(buffers, entries[index]!.threadId, index) ?? false;
}

/** A lock that was dropped while held stays listed, so that this thread's death still frees it. */
function forget(block: Block): void {
  if (
    blocks.get(block.id) === block && !block.registration!.deref() &&
    !indexesIn(block).some((index) => isHeldHere(block, index))
  ) blocks.delete(block.id);
}

/** Unlists the dropped primitives of the next slab, or one survivor would keep all of their entries. */
function sweep(): void {
  const block = (unswept ??= blocks.values()).next().value;
  if (block === undefined) return unswept = undefined;
  // `deref` may keep its target through a collection, which a large primitive cannot afford.
  if (block.entries.length === 1) return;
  block.entries.forEach(({ core }, index, entries) => {
    if (!core.deref() && !isHeldHere(block, index)) delete entries[index];
  });
}

function attach(
  block: Block,
  index: number,
  settings: Settings,
  threadId: number | undefined,
): Core {
  const core = block.type.create(settings);
  core.slabIndex = index;
  core.adopt(block.buffers, threadId);
  remember(block, core, settings);
  return core;
}

/** The core of a listed primitive, made again if it has been collected. */
function coreAt(block: Block, index: number): Core {
  const { core, handle, threadId } = block.entries[index]!;
  return core.deref() ?? attach(block, index, handle.settings, threadId);
}

export function toHandle<Kind extends string>(
  core: Core,
): Handle<Kind> {
  if (core.registration === undefined) {
    if (!hasSharedMemory()) {
      throw new TypeError(
        `Cannot share ${core.label} as this runtime has no SharedArrayBuffer (a browser page must be cross-origin isolated)`,
      );
    }
    const buffers = core.share();
    // Under `--seed`, every thread draws the same random numbers.
    const id = blockIds.get(buffers) ??
      `${crypto.randomUUID()}@${performance.timeOrigin}`;
    blockIds.set(buffers, id);
    remember(blockOf(id, core.type, buffers), core, core.settings);
  }
  return (core.registration as Registration).block.entries[core.slabIndex]!
    .handle as Handle<string> as Handle<Kind>;
}

/** How much shared memory a primitive keeps alive. A slab counts once, for its first primitive. */
export function bytesOf(handle: Handle<string>): number {
  const { index, buffers } = handle as Partial<FullHandle>;
  // A condition lives in the memory of its lock.
  if (buffers === undefined || index! > 0) return 0;
  return buffers.reduce((sum, buffer) => sum + buffer.byteLength, 0);
}

/** Shares the primitive, and gives a name that it has on every thread. */
export function idOf(core: Core): string {
  const { id, index } = toHandle(core) as FullHandle;
  return `${id}/${index}`;
}

/** Checks that `handle` is an object of the given kind. */
export function checkKind(kind: string, handle: unknown): void {
  const action = `make a ${kind} from a handle`;
  const found = (handle as Handle<string> | undefined)?.kind;
  if (typeof found !== "string") {
    throw new TypeError(
      refusal(action, "it must come from toHandle()", handle),
    );
  }
  if (found !== kind) {
    throw new TypeError(
      `Cannot ${action} as the handle is of another kind: received ${
        describe(found)
      }`,
    );
  }
}

export function fromHandle<C extends Core>(
  type: CoreType<C>,
  handle: Handle<string>,
): C {
  checkKind(type.kind, handle);
  const { layout, id, index, settings, buffers } = handle as FullHandle;
  const isWhole = typeof id === "string" && settings instanceof Object &&
    hasSharedMemory() &&
    Array.isArray(buffers) && buffers.length > 0 &&
    buffers.every((buffer) => buffer instanceof SharedArrayBuffer);
  if (!isWhole || layout !== LAYOUT) {
    const cause = isWhole
      ? "it comes from an incompatible version of this library"
      : "it has lost its shared memory: pass what toHandle() gave through postMessage, not as JSON";
    throw new TypeError(`Cannot make a ${type.kind} from a handle as ${cause}`);
  }
  const block = blockOf(id, type, [...buffers]);
  return (index in block.entries
    ? coreAt(block, index)
    : attach(block, index, settings, workerRole()?.id)) as C;
}

/** The shared primitives that this thread knows and `matches` accepts. */
function coresWhere(matches: (block: Block, index: number) => boolean): Core[] {
  return [...blocks.values()].flatMap((block) =>
    indexesIn(block)
      .filter((index) => matches(block, index))
      .map((index) => coreAt(block, index))
  );
}

/** The shared primitives in which this thread holds something. */
export function heldCores(): Core[] {
  return coresWhere(isHeldHere);
}

/** The shared primitives that this thread knows, and in which the pool worker `id` holds something. */
export function coresHeldBy(id: number): Core[] {
  return coresWhere(({ type, buffers }, index) =>
    type.isHeldBy?.(buffers, id, index) ?? false
  );
}

/** Not a method, so that only a bundle with a pool has it. */
export function reapCore(core: Core, dead: number): void {
  if (core.reap !== undefined) core.reap(dead);
  else if (core instanceof LockState) reapLock(core, dead);
  else if (core instanceof QueuedCore) reapQueue(core.queue, dead);
}

/**
 * In one order for all threads. Reaping waits for each primitive's mutex in turn, so two workers
 * that were stopped inside different primitives could otherwise wait for each other.
 */
function coresToReap(): Core[] {
  return [...blocks.keys()].sort().flatMap((id) => {
    const block = blocks.get(id)!;
    return indexesIn(block).map((index) => coreAt(block, index));
  });
}

/**
 * Gives up all of this thread's holds and places. No user code may run here afterwards. The cores
 * of a thread that `wasStopped` may be in the middle of a critical section, so new ones do it.
 */
export function abandonPrimitives(wasStopped = false): void {
  for (const block of wasStopped ? blocks.values() : []) {
    for (const index of indexesIn(block)) {
      const { handle, threadId } = block.entries[index]!;
      attach(block, index, handle.settings, threadId);
    }
  }
  for (const core of coresToReap()) reapCore(core, core.threadId);
}

/** Gives up a pool worker's holds and places. It must be dead for certain. */
export function reapWorker(id: number): void {
  for (const core of coresToReap()) reapCore(core, id);
  terminatedWorkers.delete(id);
}
