// An engine remembers, for each assignment in the source, the one key that it has met there. Once it
// has met two, the assignment takes several times as long. So a thread's first fields get one each.
// Generated code would serve every field, but edge runtimes and content security policies forbid it.

import type { Setter } from "../../_internal/codec/mod.ts";

const SHARED: Setter = (object, key, value) => object[key] = value;

const OWN: readonly Setter[] = [
  (object, key, value) => object[key] = value,
  (object, key, value) => object[key] = value,
  (object, key, value) => object[key] = value,
  (object, key, value) => object[key] = value,
  (object, key, value) => object[key] = value,
  (object, key, value) => object[key] = value,
  (object, key, value) => object[key] = value,
  (object, key, value) => object[key] = value,
  (object, key, value) => object[key] = value,
  (object, key, value) => object[key] = value,
  (object, key, value) => object[key] = value,
  (object, key, value) => object[key] = value,
  (object, key, value) => object[key] = value,
  (object, key, value) => object[key] = value,
  (object, key, value) => object[key] = value,
  (object, key, value) => object[key] = value,
  (object, key, value) => object[key] = value,
  (object, key, value) => object[key] = value,
  (object, key, value) => object[key] = value,
  (object, key, value) => object[key] = value,
  (object, key, value) => object[key] = value,
  (object, key, value) => object[key] = value,
  (object, key, value) => object[key] = value,
  (object, key, value) => object[key] = value,
  (object, key, value) => object[key] = value,
  (object, key, value) => object[key] = value,
  (object, key, value) => object[key] = value,
  (object, key, value) => object[key] = value,
  (object, key, value) => object[key] = value,
  (object, key, value) => object[key] = value,
  (object, key, value) => object[key] = value,
  (object, key, value) => object[key] = value,
];

/** For all maps, so that a short-lived one uses none up. */
let given: Map<string, Setter> | undefined;

/** What adds the last of `keys` to an object that has the others. */
export function setterFor(keys: readonly string[]): Setter {
  const path = keys.join();
  given ??= new Map();
  if (!given.has(path) && given.size < OWN.length) {
    given.set(path, OWN[given.size]!);
  }
  return given.get(path) ?? SHARED;
}
