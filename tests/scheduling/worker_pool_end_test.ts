// Each test ends as its pool does, so that the sanitizers see whatever the pool leaves behind.

import { assertEquals } from "@std/assert";
import { terminatedWorkers } from "../../_internal/runtime/thread.ts";
import { test, until } from "../_support/deadline.ts";
import { newPool, Probe } from "./pool/support.ts";

test("WorkerPool terminates, leaving nothing, when an idle worker is slow to answer", async () => {
  const pool = newPool();
  using probe = new Probe();
  await pool.submit("blockLater", [probe.words]);
  await probe.reached();
  pool.shutdown();
  // Longer than the pool waits where terminating a worker gives proof of its end.
  await new Promise((resolve) => setTimeout(resolve, 500));
  probe.open();
  await pool.awaitTermination({ timeout: 5000 });
  assertEquals(probe.ended, 1);
});

test("WorkerPool leaves nothing when a worker ends only after terminate()", async () => {
  const pool = newPool();
  using probe = new Probe();
  pool.submit("block", [probe.words]);
  await probe.reached();
  pool.shutdownNow();
  await until(() => terminatedWorkers.size > 0);
  probe.open();
  await pool.awaitTermination({ timeout: 5000 });
  assertEquals(terminatedWorkers.size, 0);
});
