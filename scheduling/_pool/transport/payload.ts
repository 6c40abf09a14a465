// A value on its way between threads: encoded bytes, and beside them what the codec does not cover.

import {
  type Aside,
  type Classes,
  copyOf,
  Decoder,
  encode,
  type Encoded,
  encodeList,
  encodesWell,
  Refusal,
  type Region,
  shorten,
} from "../../../_internal/codec/mod.ts";
import { packThrow } from "../../../_internal/codec/thrown.ts";
import { hasSharedMemory } from "../../../_internal/runtime/platform.ts";
import { fromWire, isPrimitive, toWire } from "../../../sync/_wire.ts";
import type { PostedPayload, Share } from "./protocol.ts";

/** The rings have space for this much. */
const LONGEST_RING_STRING = 0x18_0000; // 1.5 MB
const LARGE_PAYLOAD = 0x1_0000; // 64 KB
/** Offsets into the bytes are 32-bit. Large buffers and strings do not count, as they go beside. */
const MOST_BYTES = 0x7fff_ffff;

/** What is being sent, for messages. */
export type Subject = "arguments" | "data" | "result" | "error";

function cloneError(subject: Subject, error: unknown): unknown {
  if (!(error instanceof Refusal)) return error;
  const path = shorten(error.path);
  // The path into a packed error would mean nothing to the user.
  const where = subject === "error" ? "" : `: found at ${subject}${path}`;
  const owner = subject === "data" ? "pool" : "task";
  return new DOMException(
    `Cannot copy the ${owner}'s ${subject} as ${error.what} could not be cloned${where}`,
    "DataCloneError",
  );
}

/** A shared buffer or a primitive, as it is posted. */
export function shareOf(shared: object, origin: number): Share {
  return [isSharedBuffer(shared) ? shared : toWire(shared), origin];
}

/** This thread's object for what another has shared. */
export function openShare([shared]: Share): object {
  return isSharedBuffer(shared) ? shared : fromWire(shared);
}

function isSharedBuffer(value: unknown): value is SharedArrayBuffer {
  return hasSharedMemory() && value instanceof SharedArrayBuffer;
}

/** Fills the holes of `values` with `shared`, in order. */
function merge(
  values: readonly unknown[] | undefined,
  shared: readonly object[] | undefined,
): readonly unknown[] | undefined {
  if (values === undefined || shared === undefined) return values ?? shared;
  let next = 0;
  return Array.from(values, (value) => value ?? shared[next++])
    .concat(shared.slice(next));
}

/** The value of a payload that was posted. */
export function openPosted(
  { bytes, values, shares }: PostedPayload,
  open: (share: Share) => object,
  classes?: Classes,
): unknown {
  return new Decoder(bytes).decode(
    0,
    merge(values, shares?.map(open)),
    classes,
  );
}

export class Payload implements Aside {
  /** The shared buffers and the primitives of `sync/` inside the value. */
  shared: object[] | undefined;
  /** What the user asked to have moved. */
  moved: readonly unknown[] | undefined;
  readonly classes: Classes | undefined;
  subject: Subject = "arguments";
  isStored = false;
  readonly #largeBuffer: number;
  #encoded: Encoded | undefined;
  #bytes: ArrayBuffer | undefined;
  /** Whatever else travels beside the bytes. It has a hole for each of `shared`. */
  #values: unknown[] | undefined;
  #asides = 0;
  /** Copies of large buffers, which nothing else refers to. */
  #copies: ArrayBuffer[] | undefined;
  /** Whether `#values` holds something that could change, or that may not be cloneable. */
  #isLive = false;
  #hasLargeValue = false;

  /** Buffers of `largeBuffer` bytes or more go beside the bytes. */
  constructor(
    largeBuffer: number,
    moved: readonly unknown[] | undefined,
    classes?: Classes,
  ) {
    this.classes = classes;
    this.#largeBuffer = largeBuffer;
    this.moved = moved?.length ? moved : undefined;
  }

  /** Reads the value. It throws what a getter throws, and a `DataCloneError`. */
  pack(subject: Subject, value: unknown): this {
    this.subject = subject;
    try {
      this.#encoded = subject === "arguments"
        ? encodeList(value as unknown[], MOST_BYTES, this)
        : encode(value, MOST_BYTES, this);
    } catch (error) {
      throw cloneError(subject, error);
    }
    return this;
  }

  offer(value: object | string): number {
    if (typeof value === "string") {
      return encodesWell(value, LONGEST_RING_STRING)
        ? -1
        : this.#addLarge(value);
    }
    if (ArrayBuffer.isView(value)) return -1;
    // The view of a growable buffer may track its length, which only `postMessage` can tell.
    if (isSharedBuffer(value) ? !value.growable : isPrimitive(value)) {
      if (this.shared === undefined) this.shared = [value];
      else this.shared.push(value);
      return this.#asides++;
    }
    if (this.moved?.includes(value)) return this.keep(value);
    if (
      !(value instanceof ArrayBuffer) || value.byteLength < this.#largeBuffer ||
      value.resizable
    ) return -1;
    const copy = copyOf(new Uint8Array(value)).buffer;
    (this.#copies ??= []).push(copy);
    return this.#addLarge(copy);
  }

  keep(value: object): number {
    this.#isLive ||= !isSharedBuffer(value);
    return this.#add(value);
  }

  #addLarge(value: unknown): number {
    this.#hasLargeValue = true;
    return this.#add(value);
  }

  #add(value: unknown): number {
    (this.#values ??= [])[this.#asides] = value;
    return this.#asides++;
  }

  /** Whether the bytes and `shared` are all there is, so that it can go through a ring. */
  get suitsRing(): boolean {
    return this.#values === undefined && this.moved === undefined;
  }

  /** Whether it can be posted only once. */
  get moves(): boolean {
    return this.moved !== undefined;
  }

  /** Whether a copy that nobody needed would waste much memory. */
  get isLarge(): boolean {
    return this.#hasLargeValue || this.size >= LARGE_PAYLOAD;
  }

  get size(): number {
    return this.#encoded?.size ?? this.#bytes!.byteLength;
  }

  copyTo(target: Region, offset: number): void {
    if (this.#encoded !== undefined) this.#encoded.copyTo(target, offset);
    else target.bytes.set(new Uint8Array(this.#bytes!), offset);
  }

  /** Gives the scratch buffer back. The bytes of a payload that was not sealed are then gone. */
  release(): void {
    this.#encoded?.release();
    this.#encoded = undefined;
  }

  /** Finishes the copy, and takes over what is to be moved, so that the payload can wait. It may throw. */
  seal(): this {
    this.#keepBytes();
    if (!this.#isLive && this.moved === undefined) return this;
    const transfer = [...this.moved ?? [], ...this.#copies ?? []];
    [this.#values, this.moved, this.#copies] = structuredClone(
      [this.#values, this.moved, this.#copies] as const,
      { transfer: transfer as Transferable[] },
    );
    return this;
  }

  /** What to give `postMessage`. Unless it `moves` or this is its `last` use, it can be posted again. */
  toPost(
    last: boolean,
    originOf: (shared: object, index: number) => number,
  ): [PostedPayload, transfer: unknown[]] {
    this.#keepBytes();
    const shares = this.shared?.map((it, i) => shareOf(it, originOf(it, i)));
    const transfer = [...this.moved ?? []];
    if (last || this.moves) transfer.push(...this.#copies ?? []);
    return [{ bytes: this.#bytes!, values: this.#values, shares }, transfer];
  }

  /** The value of a sealed payload, on this thread. With `again`, it can be opened once more. */
  open(again = false): unknown {
    const values = again ? structuredClone(this.#values) : this.#values;
    return new Decoder(this.#bytes!).decode(
      0,
      merge(values, this.shared),
      this.classes,
    );
  }

  #keepBytes(): void {
    this.#bytes ??= this.#encoded!.slice();
    this.release();
  }
}

/** A payload that can wait. It may throw. */
export function sealed(
  subject: Subject,
  value: unknown,
  classes?: Classes,
): Payload {
  return new Payload(Infinity, undefined, classes).pack(subject, value).seal();
}

/** A copy of `value`, as another thread would get it. It may throw. */
export function copyValue(
  subject: Subject,
  value: unknown,
  classes?: Classes,
): unknown {
  return sealed(subject, value, classes).open();
}

function copyOrNote(field: unknown, classes?: Classes): unknown {
  try {
    return copyValue("error", field, classes);
  } catch (error) {
    return `[${error instanceof Error ? error.message : "A getter threw"}]`;
  }
}

/** A sealed payload of anything thrown. A field that cannot be cloned is replaced by a note that names it. */
export function errorPayload(thrown: unknown, classes?: Classes): Payload {
  try {
    return sealed("error", packThrow(thrown, undefined, classes), classes);
  } catch (error) {
    const isError = packThrow(thrown).errors.length > 0;
    const vet = (field: unknown) => copyOrNote(field, classes);
    return sealed(
      "error",
      packThrow(isError ? thrown : error, vet, classes),
      classes,
    );
  }
}
