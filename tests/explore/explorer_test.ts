import {
  assert,
  assertEquals,
  assertMatch,
  assertNotEquals,
} from "@std/assert";
import { test } from "../_support/deadline.ts";
import { read } from "../_support/project.ts";
import { launch } from "./launch.ts";
import { plant, PLANTED_BUGS } from "./planted_bugs.ts";
import scenarios from "./scenarios/mod.ts";

const explore = (...args: string[]) =>
  launch([
    "--scenarios",
    "racy_scenarios.ts",
    "--random",
    "50",
    "--ci",
    ...args,
  ]);

test("The explorer finds a lost update, and its replay shows the same one", async () => {
  const found = await explore("bad/lost-update");
  assertEquals(found.code, 1, found.output);
  assertEquals(found.failure, "bad/lost-update: The sum is 1");
  assertMatch(found.output, /^0 passed, 1 failed$/m);

  const replayed = await launch(found.replay!);
  assertEquals(replayed.code, 1, replayed.output);
  assertEquals(replayed.failure, found.failure);
  assertEquals(replayed.output.match(/T\d (load|store)/g), [
    "T0 load",
    "T1 load",
    "T1 store",
    "T0 store",
  ]);
});

test("The explorer finds a lost wake-up that a sleeper's timeout would hide", async () => {
  const { failure, output } = await explore("bad/lost-wake-up");
  assertMatch(failure ?? output, /^bad\/lost-wake-up: Lost wake-up/);
});

test("The explorer passes correct programs, and counts their schedules", async () => {
  const { code, output } = await explore("good");
  assertEquals(code, 0, output);
  assertMatch(output, /^3 passed, 0 failed$/m);
  // Either thread starts. Then no preemption, one in 2 places, or two in 2 × 2 places.
  assertMatch(output, /good\/add +all +14 with preemptions <= 2,/);
});

test("Every planted bug still applies, and names a scenario", () => {
  for (const bug of PLANTED_BUGS) {
    const source = read(bug.file);
    assertNotEquals(plant(source, bug), source, bug.what);
    assert(
      scenarios.some(({ name }) => name.startsWith(bug.foundBy)),
      bug.what,
    );
  }
});
