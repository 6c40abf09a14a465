// The one word behind an atomic variable.

import { Core, type CoreType, type Settings } from "./_core.ts";

type Words = Int32Array | BigInt64Array;

export class Cell<W extends Words> extends Core {
  readonly threadId = 0;
  words: W;
  readonly #view: new (buffer: ArrayBufferLike) => W;

  constructor(
    type: CoreType,
    facade: object,
    settings: Settings,
    view: new (buffer: ArrayBufferLike) => W,
  ) {
    super(type, facade, settings);
    this.#view = view;
    this.words = new view(new ArrayBuffer(BigInt64Array.BYTES_PER_ELEMENT));
  }

  share(): SharedArrayBuffer[] {
    const buffer = new SharedArrayBuffer(this.words.byteLength);
    new Uint8Array(buffer).set(new Uint8Array(this.words.buffer));
    this.adopt([buffer]);
    return [buffer];
  }

  adopt([buffer]: SharedArrayBuffer[]): void {
    this.words = new this.#view(buffer!);
  }

  /** Nobody holds or waits for a variable, so a death leaves nothing to give up. */
}
