import { assertEquals, assertRejects } from "@std/assert";
import { simulate, SimulationError } from "../../testing/mod.ts";
import { test } from "../_support/deadline.ts";
import { programs } from "./_programs.ts";

for (const [name, program] of Object.entries(programs)) {
  test(`simulate finds ${name}, replays it, and passes its cure`, async () => {
    const fail = (options: { seed: number; runs?: number }) =>
      assertRejects(
        () => simulate((sim) => program(sim, false), options),
        SimulationError,
      );
    const found = await fail({ seed: 1 });
    const replayed = await fail({ seed: found.seed, runs: 1 });
    assertEquals(replayed.message, found.message);
    assertEquals(
      await simulate((sim) => program(sim, true), { seed: 1, runs: 200 }),
      { runs: 200 },
    );
  });
}
