import { assert, assertEquals } from "@std/assert";
import type { Crew } from "../../scheduling/_crew.ts";
import { Mailroom } from "../../scheduling/_mailroom.ts";
import { HELD, WorkerStatus } from "../../scheduling/_protocol.ts";
import { test } from "../_support/deadline.ts";

test("Mailroom wakes a worker that ran its last part before it was released", () => {
  const status = new WorkerStatus();
  status.raise(HELD);
  const worker = {
    status,
    isReady: true,
    inbox: [{ isPart: true }],
    offer: () => status.bell.arm(),
    wake: () => status.has(HELD) || status.bell.ring(),
  };
  const crew = { members: [worker] } as unknown as Crew;
  assert(new Mailroom(crew, 1, 1, () => {}).dispatch());
  assertEquals([status.has(HELD), status.bell.isArmed], [false, false]);
});
