// The body of a record in a ring: encoded bytes, after the numbers of the attachments that they use.
//
//   count, number × count, padding to 8 bytes, encoded bytes
//
// A flag in the record's header says whether the numbers are there.

import {
  type Classes,
  copyOf,
  Decoder,
  type Encoded,
  type Region,
} from "../../../_internal/codec/mod.ts";
import type { Entry } from "./shared_table.ts";

/** What a ring can be given to write. */
export type Body = Pick<Encoded, "size" | "copyTo">;

/** Where the body of a record is. A ring shows its current record in this way. */
export interface BodyView {
  readonly decoder: Decoder;
  readonly offset: number;
  /** At least the size of the body. */
  readonly size: number;
}

export function prefixSize(count: number): number {
  return 8 * (count + 2 >> 1);
}

export class NumberedBody implements Body {
  readonly size: number;
  readonly #entries: readonly Entry[];
  readonly #bytes: Body | undefined;

  constructor(entries: readonly Entry[], bytes: Body | undefined) {
    this.size = prefixSize(entries.length) + (bytes?.size ?? 0);
    this.#entries = entries;
    this.#bytes = bytes;
  }

  copyTo(target: Region, offset: number): void {
    const entries = this.#entries;
    target.view.setInt32(offset, entries.length, true);
    for (let i = 0; i < entries.length; i++) {
      target.view.setInt32(offset + 4 + 4 * i, entries[i].number, true);
    }
    this.#bytes?.copyTo(target, offset + prefixSize(entries.length));
  }
}

/** The first number of a numbered body. */
export function firstNumberOf({ decoder, offset }: BodyView): number {
  return decoder.view.getInt32(offset + 4, true);
}

/**
 * What the numbers of a numbered body stand for, or `undefined` if one has not arrived. It may be
 * given a record that is being overwritten, and then gives rubbish.
 */
export function gather<T>(
  { decoder, offset }: BodyView,
  received: ReadonlyMap<number, T>,
): T[] | undefined {
  const { view, bytes } = decoder;
  if (offset + 8 > bytes.length) return undefined;
  const count = view.getUint32(offset, true);
  if (offset + 4 + 4 * count > bytes.length) return undefined;
  const found = new Array<T>(count);
  for (let i = 0; i < count; i++) {
    const attachment = received.get(view.getInt32(offset + 4 + 4 * i, true));
    if (attachment === undefined) return undefined;
    found[i] = attachment;
  }
  return found;
}

/** The value of a numbered body. */
export function decodeWith(
  body: BodyView,
  shared: unknown[],
  classes?: Classes,
): unknown {
  return body.decoder.decode(
    body.offset + prefixSize(shared.length),
    shared,
    classes,
  );
}

/** A copy that can wait for its attachments while the ring goes on. */
export function copyBody({ decoder, offset, size }: BodyView): BodyView {
  const bytes = copyOf(decoder.bytes.subarray(offset, offset + size));
  return { decoder: new Decoder(bytes.buffer), offset: 0, size };
}
