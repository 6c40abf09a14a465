// The shared buffers and primitives that a thread has sent, by number. Each is posted to another
// thread once. After that a record in a ring names it by its number, and needs no message.
//
// An entry is pinned while a call needs it, and only cached after that. The cache keeps nothing
// alive: when the sender's object is collected, every recipient is told to forget it. The collector
// does not feel shared memory, so the cache is also bounded, by bytes and by count.

import { Alarm } from "../../../_internal/event_loop/alarm.ts";
import { type Link, LinkedList } from "../../../_internal/util/linked_list.ts";
import { toWire, wireBytes } from "../../../sync/_wire.ts";
import type { Attachment, Attachments, Share } from "./protocol.ts";

export interface CacheLimits {
  readonly entries: number;
  readonly bytes: number;
  /** What this many of the latest calls used stays cached, however large it is. */
  readonly recentCalls: number;
}

const LIMITS: CacheLimits = {
  entries: 4096,
  bytes: 0x400_0000,
  recentCalls: 4,
};
/**
 * How long a new entry holds its object strongly. The target of a `WeakRef` survives minor
 * collections, so buffers that are made for one call each would pile up until a major one.
 */
const SWEEP_MS = 50;
const LAST_NUMBER = 0x7fff_ffff;

const BALLAST_BYTES = 0x400_0000; // 64 MB

let unfeltBytes = 0;

/**
 * Tells the collector of shared memory that this thread has let go of. It counts only ordinary
 * buffers, so gigabytes could wait for its next run. A buffer that nothing touches costs no memory.
 */
function noteDropped(bytes: number): void {
  unfeltBytes += bytes;
  if (unfeltBytes < BALLAST_BYTES) return;
  unfeltBytes = 0;
  new ArrayBuffer(BALLAST_BYTES);
}

/** The same for something that this thread was sent, and is told to forget. */
export function noteForgotten(share: Attachment | undefined): void {
  const shared = (share as Share | undefined)?.[0];
  if (shared instanceof SharedArrayBuffer) noteDropped(shared.byteLength);
  else if (shared !== undefined) noteDropped(wireBytes(shared));
}

/** Something that has a number. */
export class Entry implements Link<Entry> {
  previous: Entry | undefined;
  next: Entry | undefined;
  /** 0 once it is forgotten. A number is not used again for billions of entries. */
  number: number;
  /** For a primitive, the form in which it is posted. */
  wire: unknown = undefined;
  bytes = 0;
  /** How many recipients have been sent it. */
  holders = 0;
  pins = 0;
  /** Whether more than one call has used it. */
  isReused = false;
  usedAt = 0;
  object: object | undefined;
  ref: WeakRef<object> | undefined;

  constructor(number: number) {
    this.number = number;
  }
}

/** What one other thread has been sent, and what it is still to be told. */
export class Recipient {
  readonly held: Set<Entry> = new Set();
  readonly #post: (message: Attachments, transfer: unknown[]) => void;
  #added: Attachments["added"] = [];
  #forgotten: number[] = [];

  constructor(post: (message: Attachments, transfer: unknown[]) => void) {
    this.#post = post;
  }

  /** It goes with the next `flush`. */
  add(entry: Entry, attachment: Attachment): void {
    this.held.add(entry);
    entry.holders++;
    this.#added.push([entry.number, attachment]);
  }

  forget(entry: Entry): void {
    if (this.held.delete(entry)) this.#forgotten.push(entry.number);
  }

  get hasAdded(): boolean {
    return this.#added.length > 0;
  }

  /** Posts one message, if there is anything to say. It may throw. */
  flush(transfer: unknown[] = []): void {
    const added = this.#added;
    const forgotten = this.#forgotten;
    if (added.length + forgotten.length === 0) return;
    this.#added = [];
    this.#post({ latchwork: "attachments", added, forgotten }, transfer);
    this.#forgotten = [];
  }
}

export class SharedTable {
  readonly #entries = new WeakMap<object, Entry>();
  readonly #byNumber = new Map<number, Entry>();
  /** The entries that are not pinned, least recently used first. */
  readonly #cached = new LinkedList<Entry>();
  readonly #strong = new Set<Entry>();
  readonly #recipients = new Set<Recipient>();
  readonly #alarm = new Alarm(() => this.#sweep());
  #finalizer: FinalizationRegistry<Entry> | undefined;
  #cachedBytes = 0;
  #calls = 0;
  #lastNumber = 0;
  readonly #limits: CacheLimits;

  constructor(limits: CacheLimits = LIMITS) {
    this.#limits = limits;
  }

  addRecipient(recipient: Recipient): void {
    this.#recipients.add(recipient);
  }

  removeRecipient(recipient: Recipient): void {
    if (!this.#recipients.delete(recipient)) return;
    for (const entry of recipient.held) entry.holders--;
    recipient.held.clear();
  }

  /** The entries of one call's objects, which keep their numbers until `unpin`. */
  pin(objects: readonly object[]): Entry[] {
    const entries = new Array<Entry>(objects.length);
    this.#calls++;
    for (let i = 0; i < objects.length; i++) {
      let entry = this.#entries.get(objects[i]);
      if (entry === undefined || entry.number === 0) {
        entry = this.#add(objects[i], entry !== undefined);
      } else {
        entry.isReused = true;
        if (entry.pins === 0) this.#uncache(entry);
      }
      entry.pins++;
      entry.usedAt = this.#calls;
      entries[i] = entry;
    }
    return entries;
  }

  unpin(entries: readonly Entry[]): void {
    const cached = this.#cached;
    const limits = this.#limits;
    for (const entry of entries) {
      if (--entry.pins > 0) continue;
      cached.push(entry);
      this.#cachedBytes += entry.bytes;
    }
    while (
      (cached.size > limits.entries || this.#cachedBytes > limits.bytes) &&
      this.#calls - cached.first!.usedAt >= limits.recentCalls
    ) this.forget(cached.first!);
  }

  /** A number for something that is sent for one call only. It ends with `forget`. */
  newEntry(): Entry {
    this.#lastNumber = this.#lastNumber % LAST_NUMBER + 1;
    return new Entry(this.#lastNumber);
  }

  /** The sender's own object, unless it is gone. */
  objectOf(number: number): object | undefined {
    const entry = this.#byNumber.get(number);
    return entry?.object ?? entry?.ref?.deref();
  }

  /** The entry must not be pinned. Its recipients hear of it with their next message, or soon. */
  forget(entry: Entry): void {
    this.#uncache(entry);
    if (entry.number === 0) return;
    this.#byNumber.delete(entry.number);
    this.#strong.delete(entry);
    if (entry.ref !== undefined) this.#finalizer!.unregister(entry);
    if (entry.holders > 0) {
      for (const recipient of this.#recipients) recipient.forget(entry);
      this.#alarm.within(SWEEP_MS);
    }
    noteDropped(entry.bytes);
    entry.number = 0;
    entry.object = entry.ref = entry.wire = undefined;
  }

  /** Leaves no timer behind. */
  close(): void {
    for (const entry of this.#cached.toArray()) this.forget(entry);
    this.#alarm.cancel();
  }

  #add(object: object, isReused: boolean): Entry {
    const entry = this.newEntry();
    if (object instanceof SharedArrayBuffer) {
      entry.bytes = object.byteLength;
    } else {
      entry.wire = toWire(object);
      entry.bytes = wireBytes(entry.wire);
    }
    entry.isReused = isReused;
    entry.object = object;
    this.#entries.set(object, entry);
    this.#byNumber.set(entry.number, entry);
    this.#strong.add(entry);
    this.#alarm.within(SWEEP_MS);
    return entry;
  }

  #uncache(entry: Entry): void {
    if (this.#cached.remove(entry)) this.#cachedBytes -= entry.bytes;
  }

  #sweep(): void {
    for (const entry of this.#strong) {
      // A pinned entry's object is kept alive by its call.
      this.#finalizer ??= new FinalizationRegistry((gone) => this.forget(gone));
      this.#finalizer.register(entry.object!, entry, entry);
      entry.ref = new WeakRef(entry.object!);
      entry.object = undefined;
    }
    this.#strong.clear();
    for (const recipient of this.#recipients) recipient.flush();
  }
}
