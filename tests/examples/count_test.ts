import { assert, assertEquals, assertMatch, assertRejects } from "@std/assert";
import { test } from "../_support/deadline.ts";
import { deno, run, type Scratch, scratch } from "../_support/project.ts";
import { randomInts } from "../sync/_anywhere.ts";

const PIECE = 2 ** 20;

const count = (...args: string[]) =>
  deno(["task", "-q", "demo:count", ...args]);

/** Text that puts each kind of byte at the ends of the pieces, and of the files. */
function writeInputs(folder: Scratch) {
  const random = randomInts(3);
  const gaps = [" ", " ", "\n", "\n\n", "\t", "\r\n", "  "];
  const prose = (size: number) => {
    let text = "";
    while (text.length < size) {
      text += random(1 + random(5000)).toString(36) + gaps[random(gaps.length)];
    }
    return text.slice(0, size);
  };
  return [
    [
      `${prose(PIECE - 1)}\n`,
      `${prose(PIECE - 1)}a\n`,
      `${"long".repeat(PIECE / 2)} naïve 日本語\u00a0語 unfinished`,
    ].join(""),
    "",
    "x",
    "\n",
    `${prose(PIECE / 2)}\n`,
  ].map((text, i) => folder.write(`${i}.txt`, text));
}

/** Runs of spaces before a count differ between systems. */
function assertSameCounts(actual: string, expected: string) {
  const [ours, theirs] = [actual, expected].map((text) =>
    text.split("\n").map((line) => line.replace(/^ +/, ""))
  );
  assert(theirs.length > 5);
  assertEquals(ours.length, theirs.length);
  assertEquals(ours.findIndex((line, i) => line !== theirs[i]), -1);
}

test("the count demo prints what sort | uniq -c does", async () => {
  using folder = scratch();
  const paths = writeInputs(folder);
  const shell = async (script: string) =>
    (await run("sh", ["-c", script, "sh", ...paths], { env: { LC_ALL: "C" } }))
      .stdout;
  const words =
    `awk 1 "$@" | tr -s '[:space:]' '\\n' | grep . | sort | uniq -c`;

  assertSameCounts((await count(...paths)).stdout, await shell(words));
  assertSameCounts(
    (await count("--lines", ...paths)).stdout,
    await shell(`sort "$@" | uniq -c`),
  );
  const { stdout, stderr } = await count("--top=9", "--progress", ...paths);
  assertSameCounts(stdout, await shell(`${words} | sort -s -k1,1nr | head -9`));
  assertMatch(stderr, /\r100% of \d+ bytes, [1-9]\d+ distinct\n$/);
});

test("the count demo names a missing file and a full map", async () => {
  using folder = scratch();
  const numbers = Array.from({ length: 50_000 }, (_, i) => i).join(" ");
  const path = folder.write("numbers", numbers);
  await assertRejects(() => count(`${path}?`), Error, "count: No such file");
  await assertRejects(() => count("--memory=1", path), Error, "as it is full");
});
