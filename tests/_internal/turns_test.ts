// On Deno a mere turn of the event loop reads no sockets, and on 2.5 may fire no timers.

import { assertGreater, assertLess } from "@std/assert";
import { pauseLoop, Turns } from "../../_internal/event_loop/turns.ts";
import { test } from "../_support/deadline.ts";

const SLICES = 48;

/** What a thread gets done in the pauses between slices of work. */
async function between(pause: (count: number, done: () => void) => void) {
  using listener = Deno.listen({ hostname: "127.0.0.1", port: 0 });
  using writer = await Deno.connect({ ...listener.addr, transport: "tcp" });
  using reader = await listener.accept();
  const byte = new Uint8Array(1);
  let slices = 0;
  let ticks = 0;
  const interval = setInterval(() => ticks++, 1);
  const readAt = reader.read(byte).then(() => slices);
  let written;
  for (; slices < SLICES; slices++) {
    if (slices === 2) written = writer.write(byte);
    for (const end = performance.now() + 3; performance.now() < end;);
    await new Promise<void>((resolve) => pause(slices + 1, resolve));
  }
  clearInterval(interval);
  await written;
  return { ticks, readAt: await readAt };
}

test("Turns lets a busy thread read its sockets and fire its timers", async () => {
  let done: () => void;
  const turns = new Turns(() => done());
  const { ticks, readAt } = await between((_, resolve) => {
    done = resolve;
    turns.request();
  });
  turns.cancel();
  assertGreater(ticks, SLICES / 4);
  assertLess(readAt, 10);
});

test("pauseLoop() lets a busy thread read its sockets and fire its timers", async () => {
  const { ticks, readAt } = await between(pauseLoop);
  assertGreater(ticks, SLICES / 4);
  assertLess(readAt, 20);
});
