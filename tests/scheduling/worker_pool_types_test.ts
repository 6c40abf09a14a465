import { assertEquals, assertRejects, assertStringIncludes } from "@std/assert";
import { test } from "../_support/deadline.ts";
import { deno, read, scratch } from "../_support/project.ts";

const DIRECTIVE = /\/\/ @ts-expect-error (.*)/;
/** A check takes 4 s alone, and has taken 40 s beside the other suites. */
const DEADLINE = 180_000;

const check = (file: string) => deno(["check", file], { timeout: DEADLINE });

test(
  "WorkerPool's types refuse just the calls that cannot work, and say why",
  async () => {
    const lines = read("tests/scheduling/pool/typed_calls.ts")
      .replace("../../../mod.ts", import.meta.resolve("../../mod.ts"))
      .split("\n");
    const expected = new Map(lines.flatMap((line, i) => {
      const words = DIRECTIVE.exec(line)?.[1];
      return words === undefined ? [] : [[i + 2, words]];
    }));
    using folder = scratch();
    const file = folder.write(
      "calls.ts",
      lines.map((line) => line.replace(DIRECTIVE, "")).join("\n"),
    );
    const { message } = await assertRejects(() => check(file), Error);
    // A note on an error looks like one, but its text is indented.
    const found = new Map(
      message.split(/^(?=TS\d+ \S+ \S)/m).slice(1).map((error) => [
        Number(/calls\.ts:(\d+)/.exec(error)?.[1]),
        error,
      ]),
    );
    assertEquals([...found.keys()], [...expected.keys()], message);
    for (const [line, words] of expected) {
      assertStringIncludes(found.get(line)!, words);
    }
  },
  DEADLINE,
);

test("A program written for release 0.1.0 compiles", async () => {
  await check("tests/scheduling/pool/released_calls.ts");
}, DEADLINE);
