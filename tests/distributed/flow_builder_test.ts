import { assertEquals, assertThrows } from "@std/assert";
import { planOf } from "../../distributed/_flow/plan.ts";
import { jobsOf } from "../../distributed/_flow/stage.ts";
import { type Flow, FlowBuilder } from "../../distributed/mod.ts";
import { defineTasks } from "../../mod.ts";
import { test } from "../_support/deadline.ts";
import { flow } from "./_tasks.ts";

test("FlowBuilder refuses bad arguments at the call", () => {
  const stage = flow.task("add", [1, 2]);
  // @ts-expect-error: no such task
  assertThrows(() => flow.task("toString", []), TypeError, "toString");
  // @ts-expect-error: not an array
  assertThrows(() => stage.thenApply("add", 1), TypeError, "args");
  assertThrows(
    // @ts-expect-error: a promise is not a flow
    () => stage.thenCombine(Promise.resolve(1), "add"),
    TypeError,
    "Flow",
  );
  // @ts-expect-error: not iterable
  assertThrows(() => flow.allOf(stage), TypeError, "iterable");
  // @ts-expect-error: not flows
  assertThrows(() => flow.anySuccessful([1]), TypeError, "Flow");
  assertThrows(() => flow.task("echo", [stage]), TypeError, "a Flow inside");
  assertThrows(() => stage.delay(NaN), RangeError);
  assertThrows(() => flow.task("echo", [1], { delay: -1 }), RangeError);
});

test("FlowBuilder refuses bad options, names and races", () => {
  const stage = flow.task("add", [1, 2]);
  for (
    const [options, Class, word] of [
      [{ retry: 3 }, TypeError, "retry"],
      [{ retry: {} }, TypeError, "attempts"],
      [{ retry: { attempts: 0 } }, RangeError, "attempts"],
      [{ retry: { attempts: 2, delay: -1 } }, RangeError, "delay"],
      [{ retry: { attempts: 2, backoff: 0.5 } }, RangeError, "backoff"],
      [{ timeout: NaN }, RangeError, "timeout"],
    ] as const
  ) {
    assertThrows(() => flow.task("echo", [1], options as never), Class, word);
    assertThrows(() => stage.handle("list", options as never), Class, word);
  }
  assertThrows(() => flow.external(""), RangeError, "name");
  assertThrows(
    () => flow.external("a", { timeout: -1 }),
    RangeError,
    "timeout",
  );
  assertThrows(() => flow.anyOf([]), RangeError, "1 or more");
});

test("FlowBuilder's types follow the tasks", () => {
  const number = flow.task("fibonacci", [1]);
  const text = flow.task("note", ["a"]);
  // @ts-expect-error: "add" does not take a string
  text.thenApply("add", [1]);
  // @ts-expect-error: nor as its second argument
  number.thenCombine(text, "add");
  // @ts-expect-error: its second argument is missing
  number.thenApply("add");
  // @ts-expect-error: the result may be a string
  const _wrong: Flow<number> = number.exceptionally("describe");
  const either: Flow<number | string> = flow.anySuccessful([number, text]);
  assertEquals(planOf(either)!.inputs.length, 2);
});

test("FlowBuilder takes tasks whose init needs data", () => {
  const tasks = defineTasks(import.meta.url, { one: () => 1 }, {
    init: (data: { rate: number }) => data,
  });
  const stage: Flow<number> = new FlowBuilder(tasks).task("one", []);
  assertEquals(planOf(stage)!.step.kind, "task");
});

test("FlowBuilder copies arguments when the stage is made", () => {
  const values = [1];
  const stage = flow.task("sum", [values]);
  values.push(2);
  assertEquals(planOf(stage), planOf(flow.task("sum", [[1]])));
});

test("A chain of 20 000 stages becomes jobs without overflowing the stack", async () => {
  let stage = flow.task("add", [0, 0]);
  for (let i = 1; i < 20_000; i++) stage = stage.thenApply("add", [1]);
  assertEquals((await jobsOf(planOf(stage)!, "id", "flow")).length, 20_000);
});
