// Notes every hold, with its time and call site, while a `watch()` is on. It wraps the lockers'
// methods for that long, so that an acquire pays nothing for it at any other time.

import { CallSite } from "../../_internal/hangs/call_site.ts";
import { wallTime } from "../../_internal/hangs/monitor.ts";
import { setFrameFinder } from "../../_internal/hangs/waits.ts";
import {
  currentFrame,
  currentPosition,
  type Frame,
} from "../../_internal/lock_context.ts";
import {
  type ContextStorage,
  createContextStorage,
} from "../../_internal/runtime/context_storage.ts";
import { holdOf } from "./blocking_holds.ts";
import { BY_CALL, type Hold } from "./hold.ts";
import { type AsyncOptions, Locker } from "./locker.ts";
import { localKey, threadName } from "../../_internal/hangs/records.ts";
import { holdsOf, lockKey } from "./wait_records.ts";
import type { LockGuard } from "../types.ts";

/** Bounds the memory of a program that nests ever new locks. */
const MOST_EVENTS = 10_000;

export interface HoldRecord {
  readonly id: string;
  readonly key: string;
  readonly label: string;
  readonly isRead: boolean;
  readonly thread: string;
  readonly at?: string;
  readonly since: number;
}

/** `inner` was asked for inside `outer`: another lock, or the same one in a hold that then outlasted it. */
export interface Nesting {
  readonly kind: "order" | "escape";
  readonly thread: string;
  readonly outer: { key: string; label: string; at?: string };
  readonly inner: { key: string; label: string; at?: string };
}

/** A guard that the running code, or code that called it, has asked for. */
interface Claim {
  readonly site: CallSite;
  hold?: Hold;
}

/** Each is told of a nesting the first time that it happens. */
const listeners = new Map<(nesting: Nesting) => void, Set<string>>();
/** Since when each has been held. */
const holds = new Map<Hold, number>();
const sites = new WeakMap<Hold, CallSite>();
let blocking: Hold[] = [];
let claims: ContextStorage<Claim[]> | undefined;
let originals: Partial<Locker> | undefined;
let pruneAt = 0;

/** The holds that were taken while tracing, and are still held. */
export function tracedHolds(): HoldRecord[] {
  prune();
  return [...holds].filter(([hold]) => hold.isHeld).map((
    [hold, since],
  ) => ({
    id: localKey(hold),
    key: lockKey(hold.locker.state),
    label: hold.locker.state.label,
    isRead: !hold.locker.isExclusive,
    thread: threadName(),
    at: sites.get(hold)!.at,
    since,
  }));
}

function prune(): void {
  for (const hold of holds.keys()) {
    if (!hold.isLive) holds.delete(hold);
    // The time in a condition wait does not count.
    else if (!hold.isHeld) holds.set(hold, wallTime());
  }
  pruneAt = 2 * holds.size + 16;
}

function noteHold(guard: LockGuard, site: CallSite): Hold {
  const hold = holdOf("trace a hold", "guard", guard);
  if (holds.size > pruneAt) prune();
  sites.set(hold, site);
  if (originals !== undefined) holds.set(hold, wallTime());
  return hold;
}

function emit(
  kind: Nesting["kind"],
  outer: Hold,
  inner: Hold["locker"],
  site: CallSite,
): void {
  const side = ({ state }: Hold["locker"]) => ({
    key: state.orderKey ?? lockKey(state),
    label: state.label,
  });
  const [from, to] = [side(outer.locker), side(inner)];
  const id = kind === "order" ? `${from.key} ${to.key}` : `${site.at}`;
  for (const [listener, seen] of listeners) {
    if (seen.has(id)) continue;
    if (seen.size === MOST_EVENTS) seen.clear();
    seen.add(id);
    listener({
      kind,
      thread: threadName(),
      outer: { ...from, at: sites.get(outer)?.at },
      inner: { ...to, at: site.at },
    });
  }
}

function callersOf({ frames }: CallSite): string[] {
  return frames.filter(({ path }) => path === undefined)
    .map(({ name, file }) => `${name}@${file}`);
}

/**
 * An async context reaches tasks that the holder does not await, and a claim's leaks to its callers
 * too. So a guard counts only if the function that asked for it is on the stack.
 */
function frameAt(site: CallSite): Frame | undefined {
  const calls = holdsOf(currentFrame()).filter(({ ownership }) =>
    ownership === BY_CALL
  );
  const guards = (claims?.getStore() ?? []).filter(({ hold, site: taken }) =>
    hold?.isHeld && callersOf(site).includes(callersOf(taken)[0]!)
  ).map(({ hold }) => hold!);
  return [...calls, ...guards].reduceRight<Frame | undefined>(
    (outer, guard) => ({ isLive: true, outer, guard }),
    undefined,
  );
}

/** Notes the order of an acquire that may wait, and gives its site. */
function noteRequest(locker: Locker, options: AsyncOptions): CallSite {
  const site = new CallSite();
  blocking = blocking.filter((hold) =>
    hold.isLive && hold.position?.run === currentPosition().run
  );
  const { ownershipScope } = currentPosition();
  const owned = [
    ...holdsOf(frameAt(site)),
    ...blocking.filter((hold) =>
      hold.position!.ownershipScope === ownershipScope
    ),
  ];
  if (options?.timeout === 0 || options?.owner !== undefined) return site;
  if (owned.some((hold) => hold.locker.state === locker.state)) return site;
  for (const hold of owned) {
    const isOrdered = options?.isOrdered &&
      hold.locker.state.orderKey !== undefined;
    if (!isOrdered && (hold.locker.isExclusive || locker.isExclusive)) {
      emit("order", hold, locker, site);
    }
  }
  return site;
}

/** For the calls that are in progress, the holds that have re-entered each. */
const children = new WeakMap<Hold, Set<Hold>>();

function noteChild(hold: Hold, parent: Hold | undefined): void {
  if (parent === undefined || hold.scope?.parent === undefined) return;
  if (!parent.isLive) return emitEscape(parent, hold);
  const siblings = children.get(parent) ?? new Set();
  for (const sibling of siblings) if (!sibling.isLive) siblings.delete(sibling);
  children.set(parent, siblings.add(hold));
}

function emitEscape(parent: Hold, child: Hold): void {
  const site = sites.get(child);
  if (child.isLive && site) emit("escape", parent, child.locker, site);
}

function wrap(base: Locker): Partial<Locker> {
  const { lock, lockSync, tryLock, withLock } = base;
  const parentOf = (locker: Locker, options: AsyncOptions) =>
    options?.owner !== undefined
      ? undefined
      : holdsOf(currentFrame()).find((hold) =>
        hold.locker === locker && hold.ownership === BY_CALL
      );
  const methods: Partial<Locker> & ThisType<Locker> = {
    lock(options) {
      const claim: Claim = { site: noteRequest(this, options) };
      const parent = parentOf(this, options);
      const granted = lock.call(this, options);
      const kept = claims!.getStore()?.filter(({ hold }) => hold?.isLive);
      claims!.enterWith([...kept ?? [], claim]);
      return granted.then((guard) => {
        noteChild(claim.hold = noteHold(guard, claim.site), parent);
        return guard;
      });
    },
    lockSync(options) {
      const site = noteRequest(this, options);
      const guard = lockSync.call(this, options);
      blocking.push(noteHold(guard, site));
      return guard;
    },
    tryLock(options) {
      const guard = tryLock.call(this, options);
      if (guard !== undefined) noteHold(guard, new CallSite());
      return guard;
    },
    withLock<T>(
      fn: (guard: LockGuard) => T | PromiseLike<T>,
      options: AsyncOptions,
    ) {
      if (typeof fn !== "function") {
        return withLock.call(this, fn, options) as Promise<T>;
      }
      const site = noteRequest(this, options);
      const parent = parentOf(this, options);
      let hold: Hold | undefined;
      const outcome = withLock.call(this, (guard) => {
        noteChild(hold = noteHold(guard, site), parent);
        return fn(guard);
      }, options) as Promise<T>;
      return outcome.finally(() => {
        for (const child of (hold && children.get(hold)) ?? []) {
          emitEscape(hold!, child);
        }
      });
    },
  };
  Object.assign(base, methods);
  return { lock, lockSync, tryLock, withLock };
}

/** Traces until the result is called, and longer if others still do. */
export function trace(listener: (nesting: Nesting) => void): () => void {
  listeners.set(listener, new Set());
  claims ??= createContextStorage();
  originals ??= wrap(Locker.prototype);
  setFrameFinder(frameAt);
  return () => {
    if (!listeners.delete(listener) || listeners.size > 0) return;
    Object.assign(Locker.prototype, originals);
    originals = undefined;
    setFrameFinder(undefined);
    holds.clear();
    blocking = [];
  };
}
