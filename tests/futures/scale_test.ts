import { assertEquals } from "@std/assert";
import { CompletableFuture } from "../../futures/mod.ts";
import { test } from "../_support/deadline.ts";
import { testAtScale } from "../_support/scale/mod.ts";

await testAtScale("Futures", import.meta.resolve("./_workloads.ts"), 1_000_000);

test("CompletableFuture.thenCompose() in an endless loop lets promise callbacks run", async () => {
  let stopped = false;
  const loop = (): CompletableFuture<string> =>
    CompletableFuture.completedFuture(0).thenCompose(() =>
      stopped ? Promise.resolve("stopped") : loop()
    );
  const looping = loop();
  for (let i = 0; i < 10; i++) await null;
  stopped = true;
  assertEquals(await looping, "stopped");
});
