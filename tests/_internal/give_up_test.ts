import { assertEquals } from "@std/assert";
import { FakeTime } from "@std/testing/time";
import { armGiveUp } from "../../_internal/event_loop/give_up.ts";
import { test } from "../_support/deadline.ts";
import { watchedSignal } from "../futures/support.ts";

const timeoutError = () => new Error("late");

test("armGiveUp() arms nothing without a finite timeout or a signal", () => {
  for (const options of [undefined, {}, { timeout: Infinity }]) {
    assertEquals(armGiveUp(options, () => {}, timeoutError), undefined);
  }
});

test("armGiveUp() gives up at most once, and leaves no timer or listener", () => {
  for (const first of ["timeout", "abort", "disarm"]) {
    using time = new FakeTime();
    const { signal, listeners, abort } = watchedSignal();
    const reasons: string[] = [];
    const disarm = armGiveUp(
      { timeout: 5, signal },
      (reason) => reasons.push(String(reason)),
      timeoutError,
    )!;
    if (first === "timeout") time.tick(5);
    else if (first === "abort") abort("stop");
    else disarm();
    assertEquals([listeners.size, time.next()], [0, false]);
    abort("again");
    disarm();
    assertEquals(
      reasons,
      { timeout: ["Error: late"], abort: ["stop"], disarm: [] }[first],
    );
  }
});

test("armGiveUp() serves 200 000 waiters through one listener, in order", () => {
  const { signal, listeners, abort } = watchedSignal();
  const order: number[] = [];
  const disarms = Array.from(
    { length: 200_000 },
    (_, i) => armGiveUp({ signal }, () => order.push(i), timeoutError)!,
  );
  disarms.forEach((disarm, i) => i % 2 && disarm());
  signal.dispatchEvent(new Event("abort"));
  assertEquals([listeners.size, order.length], [1, 0]);
  abort();
  assertEquals([listeners.size, order.length], [0, 100_000]);
  assertEquals(order.findIndex((id, i) => id !== 2 * i), -1);
});
