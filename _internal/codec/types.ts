import type { Classes } from "./classes.ts";
import type { Region } from "./writer.ts";

/** Takes what travels beside the bytes. The decoder is given the same values, by index. */
export interface Aside {
  /** Has first pick of long strings, and of objects that are not plain. Gives an index, or -1. */
  offer(value: object | string): number;
  /** Must take an object that the format does not cover. Gives its index. */
  keep(value: object): number;
  /** What warnings call the value. Default: "value". */
  readonly subject?: string;
  /** Instances of these keep their class. The decoder must be given them too. */
  readonly classes?: Classes;
  /** What is moved, and not copied. */
  readonly moved?: readonly unknown[];
  /** Whether the copy goes into a database, which takes no class that only the runtime can clone. */
  readonly isStored?: boolean;
}

export type Setter = (
  object: Record<string, unknown>,
  key: string,
  value: unknown,
) => void;

/** A number that stands for an object's first keys. None is `__proto__`. */
export interface Shape {
  /** Under 65 536. The empty shape has 0. */
  readonly number: number;
  readonly keys: readonly string[];
  /** One for each key. */
  readonly setters: readonly Setter[];
  /** The shape that has one more key, unless that has no number. */
  with(key: string): Shape | undefined;
}

/** The shapes that the encoder and the decoder agree on. */
export interface Shapes {
  readonly empty: Shape;
  at(number: number): Shape;
}

/** An encoded value, in a scratch buffer that is the caller's until `release`. */
export interface Encoded {
  readonly size: number;
  /** Copies exactly `size` bytes. */
  copyTo(target: Region, offset: number): void;
  /** Copies the bytes, and zeros to the end of their last word. It may change three more words. */
  copyWords(target: Int32Array, to: number): void;
  /** The bytes, in a buffer of their own. */
  slice(): ArrayBuffer;
  /** Lets the next `encode` use the scratch buffer. Skipping it only costs an allocation. */
  release(): void;
}
