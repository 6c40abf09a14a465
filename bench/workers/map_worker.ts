// A thread that reads a SharedMap, or keeps a Map for others.

import { SharedMap } from "../../sync/mod.ts";
import { check } from "../harness/row.ts";
import { scope } from "./scope.ts";
import type { Item } from "./values.ts";

const kept = new Map<string, Item>();

/** A message with a value is a write, and one without is a read. */
function serve({ data: [key, value] }: MessageEvent): void {
  if (value !== undefined) kept.set(key, value);
  scope.postMessage(value === undefined ? kept.get(key) : null);
}

scope.onmessage = ({ data }) => {
  if (data === "serve") scope.onmessage = serve;
  else {
    const map = SharedMap.fromHandle<string, Item>(data.handle);
    const keys: string[] = data.keys;
    scope.onmessage = ({ data: reads }) => {
      for (let i = 0; i < reads; i++) {
        check(map.get(keys[i % keys.length]!)!.id, i % keys.length);
      }
      scope.postMessage(null);
    };
  }
  scope.postMessage(null);
};
