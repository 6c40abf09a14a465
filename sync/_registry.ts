// The shared primitives that this thread knows. It makes two handles of one primitive give one
// object, and it is how a dead thread's holds are found. It keeps no primitive alive.

import { describe, refusal } from "../_internal/check.ts";
import { hasSharedMemory } from "../_internal/runtime/platform.ts";
import { terminatedWorkers, workerRole } from "../_internal/runtime/thread.ts";
import type { Core, CoreType, Settings } from "./_core.ts";
import type { Handle } from "./types.ts";

/** Raised with any change to a shared layout, since two versions may meet in one process. */
const LAYOUT = 3;

interface FullHandle extends Handle<string> {
  readonly layout: number;
  /** Buffers lose their identity in `postMessage`. */
  readonly id: string;
  readonly settings: Settings;
  readonly buffers: SharedArrayBuffer[];
}

interface Entry {
  readonly type: CoreType;
  readonly handle: FullHandle;
  readonly threadId: number;
  readonly core: WeakRef<Core>;
}

const entries = new Map<string, Entry>();
let finalizer: FinalizationRegistry<Entry> | undefined;

function remember(core: Core, handle: FullHandle): void {
  core.id = handle.id;
  const entry = {
    type: core.type,
    handle,
    threadId: core.threadId,
    core: new WeakRef(core),
  };
  entries.set(handle.id, entry);
  (finalizer ??= new FinalizationRegistry(forget)).register(core, entry);
}

/** A lock that was dropped while held stays listed, so that this thread's death still frees it. */
function forget(entry: Entry): void {
  const { type, handle, threadId } = entry;
  if (
    entries.get(handle.id) !== entry ||
    type.isHeldBy?.(handle.buffers, threadId)
  ) return;
  entries.delete(handle.id);
}

function attach(
  type: CoreType,
  handle: FullHandle,
  threadId: number | undefined,
): Core {
  const core = type.create(handle.settings);
  core.adopt(handle.buffers, threadId);
  remember(core, handle);
  return core;
}

function coreOf(entry: Entry): Core {
  return entry.core.deref() ?? attach(entry.type, entry.handle, entry.threadId);
}

export function toHandle<Kind extends string>(core: Core): Handle<Kind> {
  if (core.id === undefined) {
    if (!hasSharedMemory()) {
      throw new TypeError(
        `Cannot share ${core.label} as this runtime has no SharedArrayBuffer (a browser page must be cross-origin isolated)`,
      );
    }
    // Under `--seed`, every thread draws the same random numbers.
    const id = `${crypto.randomUUID()}@${performance.timeOrigin}`;
    const { type: { kind }, settings } = core;
    remember(
      core,
      Object.freeze({
        kind,
        layout: LAYOUT,
        id,
        settings,
        buffers: core.share(),
      }),
    );
  }
  return entries.get(core.id!)!.handle as Handle<string> as Handle<Kind>;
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
  const { layout, id, settings, buffers } = handle as FullHandle;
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
  const entry = entries.get(id);
  if (entry !== undefined) return coreOf(entry) as C;
  const own = Object.freeze({
    kind: type.kind,
    layout,
    id,
    settings,
    buffers: [...buffers],
  });
  return attach(type, own, workerRole()?.id) as C;
}

/** The shared primitives in which this thread holds something. */
export function heldCores(): Core[] {
  return [...entries.values()]
    .filter(({ type, handle, threadId }) =>
      type.isHeldBy?.(handle.buffers, threadId)
    )
    .map(coreOf);
}

/** Gives up all of this thread's holds and places. No user code may run here afterwards. */
export function abandonPrimitives(): void {
  for (const entry of [...entries.values()]) coreOf(entry).reap(entry.threadId);
}

/** Gives up a pool worker's holds and places. It must be dead for certain. */
export function reapWorker(id: number): void {
  for (const entry of [...entries.values()]) coreOf(entry).reap(id);
  terminatedWorkers.delete(id);
}
