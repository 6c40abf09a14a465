// The pool's threads wait for each other in several ways. None may hold anything up for long.

import { assert, assertEquals, assertFalse, assertLess } from "@std/assert";
import { Parker } from "../../scheduling/_pool/transport/parker.ts";
import { test, until } from "../_support/deadline.ts";
import { newPool, Probe } from "./pool/support.ts";

test("Parker.unparkIfBlocked() ends a blocking park, and leaves an async one to its message", () => {
  const parker = new Parker(new Int32Array(new SharedArrayBuffer(4)), 0);
  const owner = parker.owner(false, () => {});
  owner.prepareToBlock();
  assertFalse(owner.block(0));
  parker.unparkIfBlocked();
  assert(owner.block(0));
  owner.prepareToParkAsync();
  parker.unparkIfBlocked();
  assertEquals([parker.unpark(), parker.unpark()], [true, false]);
});

test("WorkerPool runs a worker's own timers between sparse calls", async () => {
  await using pool = newPool();
  const probe = new Probe();
  await pool.submit("countByTimers", [probe.words, 50]);
  // `until` pauses for a moment between these calls, in which the worker blocks.
  await until(async () => await pool.submit("add", [probe.started, 0]) === 50);
});

test("WorkerPool delivers results from workers that went straight on to tasks that block", async () => {
  const size = Math.max(navigator.hardwareConcurrency, 2);
  await using pool = newPool({ size });
  using first = new Probe();
  using second = new Probe();
  await pool.broadcast("remember", [[first.words, second.words]]);
  const block = (gate: number, count: number) =>
    Array.from({ length: count }, () => pool.submit("blockAt", [gate]));
  const numbers = Array.from({ length: 4 * size }, (_, i) => i);
  block(0, size);
  const sums = numbers.map((n) => pool.submit("add", [n, 0]));
  block(1, 4 * size);
  await first.reached(size);
  first.open();
  assertEquals(await Promise.all(sums), numbers);
  assertEquals(second.ended, 0);
});

test("WorkerPool keeps what a task enters in its async context from the next task", async () => {
  await using pool = newPool();
  const calls = [false, true, false, true].map((waits) =>
    pool.submit("enter", [waits])
  );
  calls.push(pool.submit("enter", [await calls[3] === undefined]));
  assertEquals(await Promise.all(calls), Array(5).fill(undefined));
});

test("WorkerPool starts slow inline tasks in order, with turns of the event loop between", async () => {
  await using pool = newPool({ size: 4, mode: "inline" });
  const probe = new Probe();
  const numbers = Array.from({ length: 24 }, (_, i) => i);
  const calls = numbers.map(() => pool.submit("countSlowly", [probe.words]));
  await probe.reached();
  assertLess(probe.started, numbers.length);
  assertEquals(await Promise.all(calls), numbers);
});
