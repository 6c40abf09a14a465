import { assertEquals } from "@std/assert";
import { test } from "../deadline.ts";
import { superlinear } from "./mod.ts";
import planted from "./planted.ts";

test("Counting steps finds each planted quadratic queue, and nothing else", async () => {
  assertEquals(
    Object.keys(await superlinear(import.meta.resolve("./planted.ts"))),
    Object.keys(planted).filter((name) => name.startsWith("bad")),
  );
});
