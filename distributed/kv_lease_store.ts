import { checkDuration, checkOptions } from "../_internal/check.ts";
import { currentClock } from "../_internal/event_loop/timer.ts";
import { checkFormat, checkMethods, FORMAT } from "./_check.ts";
import { pause, SECOND } from "./_wait.ts";
import type { LeaseStore } from "./lease_store.ts";

/** What is needed of a `Deno.Kv`. */
export interface KvClient {
  /** Reads one key, with strong consistency. */
  get(key: string[]): Promise<{ value: unknown; versionstamp: string | null }>;
  /** Starts a compare-and-set. */
  atomic(): {
    check(check: { key: string[]; versionstamp: string | null }): {
      set(
        key: string[],
        value: unknown,
      ): { commit(): Promise<{ ok: boolean }> };
    };
  };
}

/** Options of a {@linkcode KvLeaseStore}. */
export interface KvLeaseStoreOptions {
  /**
   * The most by which two instances' wall clocks differ. A lease that is overdue by more is taken
   * without first watching it. `Infinity` trusts no wall clock. Default: 60 000.
   */
  clockSkew?: number;
}

interface Entry {
  format: number;
  /** New in every write, so that a writer can recognise its own. */
  write: string;
  token?: number;
  lease?: { holder: string; duration: number; writtenAt: number } | null;
  tick?: number;
}

const UNUSED: Entry = { format: FORMAT, write: "" };

/** Bounds the memory of other holders' leases. Forgetting one only delays its takeover. */
const MAX_SIGHTINGS = 10_000;
const BUSY_LIMIT_MS = 10 * SECOND;

/** Processes that share one file are told "database is locked" while another writes. */
async function whenNotBusy<T>(step: () => Promise<T>): Promise<T> {
  const clock = currentClock();
  const end = clock.now() + BUSY_LIMIT_MS;
  while (true) {
    try {
      return await step();
    } catch (error) {
      const isBusy = error instanceof Error &&
        error.message.includes("database is locked");
      if (!isBusy || clock.now() > end) throw error;
      await pause(1 + Math.random() * 20);
    }
  }
}

/**
 * Leases as Deno KV entries under `["latchwork"]`.
 *
 * Deno KV has no clock, and expires keys late. So a lease has run out once this store has watched
 * it go unrenewed for its whole duration, or once it is overdue by more than `clockSkew`.
 *
 * @example Usage
 * ```ts
 * import { DistributedLock, KvLeaseStore } from "@latchwork/concurrent/distributed";
 * import { assertEquals } from "@std/assert";
 *
 * using kv = await Deno.openKv(":memory:");
 * const lock = new DistributedLock(new KvLeaseStore(kv), "report");
 * assertEquals(await lock.withLock((guard) => guard.token), 1);
 * ```
 */
export class KvLeaseStore implements LeaseStore {
  readonly #kv: KvClient;
  readonly #clockSkew: number;
  /** For each lease that someone else holds: its latest write, and when that was first seen. */
  readonly #sightings = new Map<string, { write: string; at: number }>();

  /**
   * Takes the result of `Deno.openKv()`.
   *
   * @throws {TypeError} If `kv` is not an open `Deno.Kv`.
   * @throws {RangeError} If `clockSkew` is negative.
   */
  constructor(kv: KvClient, options?: KvLeaseStoreOptions) {
    const action = "create a KvLeaseStore";
    checkMethods(action, "kv", kv, "an open Deno.Kv", ["get", "atomic"]);
    checkOptions(action, options);
    const { clockSkew = 60 * SECOND } = options ?? {};
    checkDuration(action, "clockSkew", clockSkew);
    this.#kv = kv;
    this.#clockSkew = clockSkew;
  }

  /**
   * See {@linkcode LeaseStore.acquire}.
   *
   * @throws {TypeError} If a later release stored the data.
   */
  async acquire(
    name: string,
    holder: string,
    duration: number,
  ): Promise<number | undefined> {
    const written = await this.#update("lease", name, (entry) => {
      const isOwn = entry.lease?.holder === holder;
      if (!isOwn && !this.#isFree(name, entry)) return undefined;
      this.#sightings.delete(name);
      return {
        token: (entry.token ?? 0) + (isOwn ? 0 : 1),
        lease: { holder, duration, writtenAt: Date.now() },
      };
    });
    return written?.token;
  }

  /**
   * See {@linkcode LeaseStore.renew}.
   *
   * @throws {TypeError} If a later release stored the data.
   */
  async renew(
    name: string,
    holder: string,
    duration: number,
  ): Promise<boolean> {
    const written = await this.#update(
      "lease",
      name,
      ({ lease }) =>
        lease?.holder === holder
          ? { lease: { holder, duration, writtenAt: Date.now() } }
          : undefined,
    );
    return written !== undefined;
  }

  /**
   * See {@linkcode LeaseStore.release}.
   *
   * @throws {TypeError} If a later release stored the data.
   */
  async release(name: string, holder: string): Promise<void> {
    await this.#update(
      "lease",
      name,
      ({ lease }) => lease?.holder === holder ? { lease: null } : undefined,
    );
  }

  /**
   * See {@linkcode LeaseStore.advance}.
   *
   * @throws {TypeError} If a later release stored the data.
   */
  async advance(name: string, tick: number): Promise<boolean> {
    // Under a key of its own: on the lease's, each tick would look like a renewal.
    const written = await this.#update(
      "tick",
      name,
      (entry) => (entry.tick ?? -Infinity) < tick ? { tick } : undefined,
    );
    return written !== undefined;
  }

  /**
   * See {@linkcode LeaseStore.hasReached}.
   *
   * @throws {TypeError} If a later release stored the data.
   */
  async hasReached(name: string, tick: number): Promise<boolean> {
    const { entry } = await this.#read("tick", name);
    return (entry.tick ?? -Infinity) >= tick;
  }

  async #read(kind: "lease" | "tick", name: string) {
    const key = ["latchwork", kind, name];
    const { value, versionstamp } = await whenNotBusy(() => this.#kv.get(key));
    const entry = versionstamp === null ? UNUSED : value as Entry;
    checkFormat(`the ${kind} "${name}"`, entry?.format);
    return { key, entry, versionstamp };
  }

  #isFree(name: string, { lease, write }: Entry): boolean {
    if (!lease) return true;
    if (Date.now() > lease.writtenAt + lease.duration + this.#clockSkew) {
      return true;
    }
    // The holder began that write before we saw it, so its count of the duration ends first.
    const now = currentClock().now();
    const sighting = this.#sightings.get(name);
    if (sighting?.write === write) return now - sighting.at >= lease.duration;
    this.#sightings.delete(name);
    this.#sightings.set(name, { write, at: now });
    if (this.#sightings.size > MAX_SIGHTINGS) {
      this.#sightings.delete(this.#sightings.keys().next().value!);
    }
    return false;
  }

  /** Applies `change` atomically and gives the new entry, unless `change` declines. */
  async #update(
    kind: "lease" | "tick",
    name: string,
    change: (entry: Entry) => Partial<Entry> | undefined,
  ): Promise<Entry | undefined> {
    const write = crypto.randomUUID();
    while (true) {
      const { key, entry, versionstamp } = await this.#read(kind, name);
      // A remote client resends commits, and the copy fails its check against the original.
      if (entry.write === write) return entry;
      const changes = change(entry);
      if (changes === undefined) return undefined;
      const next = { ...entry, ...changes, write };
      const { ok } = await whenNotBusy(() =>
        this.#kv.atomic().check({ key, versionstamp }).set(key, next).commit()
      );
      if (ok) return next;
    }
  }
}
