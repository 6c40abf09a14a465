import { assertEquals } from "@std/assert";
import { test } from "../_support/deadline.ts";
import { deno } from "../_support/project.ts";

test("A cancelled Watcher stops polling, though its cleared timer still runs, as on Deno 2.5", async () => {
  const futex = import.meta.resolve("../../_internal/parking/futex.ts");
  const { stdout } = await deno([
    "eval",
    `delete Atomics.waitAsync;
    const timers = [];
    globalThis.setTimeout = (callback) => timers.push(callback);
    globalThis.clearTimeout = () => {};
    const { Watcher } = await import(${JSON.stringify(futex)});
    const word = new Int32Array(new SharedArrayBuffer(4));
    const watcher = new Watcher(word, 0, () => console.log("called"));
    watcher.watch(0);
    timers.pop()();
    watcher.cancel();
    timers.pop()();
    console.log(timers.length);`,
  ]);
  assertEquals(stdout.trim(), "0");
});
