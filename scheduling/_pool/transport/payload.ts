// A value on its way between threads: encoded bytes, and beside them what the codec does not cover.

import {
  type Aside,
  copyOf,
  Decoder,
  encode,
  type Encoded,
  encodeList,
  Refusal,
  type Region,
} from "../../../_internal/codec/mod.ts";
import { packThrow } from "../../../_internal/codec/thrown.ts";
import { hasSharedMemory } from "../../../_internal/runtime/platform.ts";
import { fromWire, isPrimitive, toWire } from "../../../sync/_wire.ts";

/** From this length, `postMessage` copies a string faster than the codec, unless it is ASCII. */
const LONG_STRING = 16_384;
/** The rings have room for this much. */
const LONGEST_RING_STRING = 1.5 * 2 ** 20;
const SAMPLES = 61;
/** Offsets into the bytes are 32-bit. Large buffers and strings do not count, as they go beside. */
const MOST_BYTES = 2 ** 31 - 1;

/** A payload as `postMessage` takes it. */
export interface PostedPayload {
  readonly bytes: ArrayBuffer;
  readonly values: unknown[] | undefined;
  readonly wires: [index: number, wire: unknown][] | undefined;
}

/** What is being sent, for messages. */
export type Subject = "arguments" | "result" | "error";

function cloneError(subject: Subject, error: unknown): unknown {
  if (!(error instanceof Refusal)) return error;
  const path = error.path.length > 120
    ? `${error.path.slice(0, 120)}…`
    : error.path;
  // The path into a packed error would mean nothing to the user.
  const where = subject === "error" ? "" : `: found at ${subject}${path}`;
  return new DOMException(
    `Cannot copy the task's ${subject} as ${error.what} could not be cloned${where}`,
    "DataCloneError",
  );
}

/** It goes by a sample, since a wrong guess costs only time. */
function suitsRing(text: string): boolean {
  if (text.length < LONG_STRING) return true;
  if (text.length > LONGEST_RING_STRING) return false;
  const stride = Math.floor(text.length / SAMPLES);
  for (let i = 0; i < text.length; i += stride) {
    if (text.charCodeAt(i) > 0x7f) return false;
  }
  return true;
}

/** The value of a payload that was posted. */
export function openPosted({ bytes, values, wires }: PostedPayload): unknown {
  for (const [index, wire] of wires ?? []) values![index] = fromWire(wire);
  return new Decoder(bytes).decode(0, values);
}

export class Payload implements Aside {
  /** The primitives of `sync/` inside the value, by their index in `#values`. */
  primitives: Map<number, object> | undefined = undefined;
  /** What the user asked to have moved. */
  #moved: readonly unknown[] | undefined;
  readonly #largeBuffer: number;
  #encoded: Encoded | undefined = undefined;
  #bytes: ArrayBuffer | undefined = undefined;
  #values: unknown[] | undefined = undefined;
  #wires: PostedPayload["wires"] = undefined;
  /** Copies of large buffers, which nothing else refers to. */
  #copies: ArrayBuffer[] | undefined = undefined;
  /** Whether `#values` holds something that could change, or that may not be cloneable. */
  #isLive = false;

  /** Buffers of `largeBuffer` bytes or more go beside the bytes. */
  constructor(largeBuffer: number, moved: readonly unknown[] | undefined) {
    this.#largeBuffer = largeBuffer;
    this.#moved = moved?.length ? moved : undefined;
  }

  /** Reads the value. It throws what a getter throws, and a `DataCloneError`. */
  pack(subject: Subject, value: unknown): this {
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
      return suitsRing(value) ? -1 : this.#add(value);
    }
    if (isPrimitive(value)) {
      const index = this.#add(undefined);
      (this.primitives ??= new Map()).set(index, value);
      return index;
    }
    if (this.#moved?.includes(value)) return this.keep(value);
    if (
      !(value instanceof ArrayBuffer) || value.byteLength < this.#largeBuffer ||
      value.resizable
    ) return -1;
    const copy = copyOf(new Uint8Array(value)).buffer;
    (this.#copies ??= []).push(copy);
    return this.#add(copy);
  }

  keep(value: object): number {
    this.#isLive ||= !(hasSharedMemory() && value instanceof SharedArrayBuffer);
    return this.#add(value);
  }

  #add(value: unknown): number {
    return (this.#values ??= []).push(value) - 1;
  }

  /** Whether the bytes are all there is, so that it can go through a ring. */
  get isPlain(): boolean {
    return this.#values === undefined && this.#moved === undefined;
  }

  /** Whether it can be posted only once. */
  get moves(): boolean {
    return this.#moved !== undefined;
  }

  get size(): number {
    return this.#encoded?.size ?? this.#bytes!.byteLength;
  }

  copyTo(target: Region, offset: number): void {
    if (this.#encoded !== undefined) this.#encoded.copyTo(target, offset);
    else target.bytes.set(new Uint8Array(this.#bytes!), offset);
  }

  /** Gives the scratch buffer back. A payload that was not sealed is of no more use. */
  release(): void {
    this.#encoded?.release();
    this.#encoded = undefined;
  }

  /** Finishes the copy, and takes over what is to be moved, so that the payload can wait. It may throw. */
  seal(): void {
    this.#keepBytes();
    if (!this.#isLive && this.#moved === undefined) return;
    const transfer = [...this.#moved ?? [], ...this.#copies ?? []];
    [this.#values, this.#moved, this.#copies] = structuredClone(
      [this.#values, this.#moved, this.#copies] as const,
      { transfer: transfer as Transferable[] },
    );
  }

  /** Marks the primitives inside as known to other threads. */
  share(): void {
    if (this.primitives === undefined) return;
    this.#wires ??= Array.from(this.primitives, ([i, p]) => [i, toWire(p)]);
  }

  /** What to give `postMessage`. Unless it `moves` or this is its `last` use, it can be posted again. */
  toPost(last: boolean): [PostedPayload, transfer: unknown[]] {
    this.#keepBytes();
    this.share();
    const bytes = this.#bytes!;
    const transfer = [...this.#moved ?? []];
    if (last || this.moves) transfer.push(...this.#copies ?? []);
    return [{ bytes, values: this.#values, wires: this.#wires }, transfer];
  }

  /** The value of a sealed payload, on this thread. With `again`, it can be opened once more. */
  open(again = false): unknown {
    const values = again ? structuredClone(this.#values) : this.#values;
    for (const [i, primitive] of this.primitives ?? []) values![i] = primitive;
    return new Decoder(this.#bytes!).decode(0, values);
  }

  #keepBytes(): void {
    this.#bytes ??= this.#encoded!.slice();
    this.release();
  }
}

function sealedError(value: unknown): Payload {
  const payload = new Payload(Infinity, undefined).pack("error", value);
  payload.seal();
  return payload;
}

function copyOrNote(field: unknown): unknown {
  try {
    return sealedError(field).open();
  } catch (error) {
    return `[${error instanceof Error ? error.message : "A getter threw"}]`;
  }
}

/** A sealed payload of anything thrown. A field that cannot be cloned is replaced by a note that names it. */
export function errorPayload(thrown: unknown): Payload {
  try {
    return sealedError(packThrow(thrown));
  } catch (error) {
    const isError = packThrow(thrown).errors.length > 0;
    return sealedError(packThrow(isError ? thrown : error, copyOrNote));
  }
}
