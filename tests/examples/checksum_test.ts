import { assert, assertEquals, assertMatch } from "@std/assert";
import { test } from "../_support/deadline.ts";

const MAIN = new URL("../../examples/checksum/main.ts", import.meta.url).href;

async function checksum(args: string[], cwd?: string, flags: string[] = []) {
  const { code, stdout, stderr } = await new Deno.Command(Deno.execPath(), {
    args: ["run", "--allow-read", ...flags, MAIN, ...args],
    cwd,
  }).output();
  const lines = (bytes: Uint8Array) =>
    new TextDecoder().decode(bytes).split("\n").slice(0, -1);
  return { code, out: lines(stdout), err: lines(stderr) };
}

async function sha256(bytes: Uint8Array<ArrayBuffer>) {
  const digest = new Uint8Array(await crypto.subtle.digest("SHA-256", bytes));
  return Array.from(digest, (b) => b.toString(16).padStart(2, "0")).join("");
}

const EMPTY =
  "e3b0c44298fc1c149afbf4c8996fb92427ae41e4649b934ca495991b7852b855";

async function inTempDir(body: (dir: string) => Promise<void>) {
  const dir = await Deno.makeTempDir();
  try {
    await body(dir);
  } finally {
    await Deno.remove(dir, { recursive: true });
  }
}

test("the checksum demo prints sha256sum's lines, and follows no link", () =>
  inTempDir(async (dir) => {
    const large = new Uint8Array(3_500_000).map((_, i) => i * 7 >> 3);
    await Deno.mkdir(`${dir}/t/sub`, { recursive: true });
    await Deno.writeFile(`${dir}/t/sub/large`, large);
    for (const name of ["%s é *", "a\\b", "c\nd", "e\rf"]) {
      await Deno.writeTextFile(`${dir}/t/${name}`, "");
    }
    await Deno.symlink("sub/large", `${dir}/t/link`);
    await Deno.symlink(".", `${dir}/t/loop`);
    const { code, out, err } = await checksum(["t/"], dir);
    assertEquals(out, [
      `${EMPTY}  t/%s é *`,
      `\\${EMPTY}  t/a\\\\b`,
      `\\${EMPTY}  t/c\\nd`,
      `\\${EMPTY}  t/e\\rf`,
      `${await sha256(large)}  t/sub/large`,
    ]);
    assertEquals(err.length, 1);
    assertMatch(err[0], /^5 files, 3500000 bytes in .* MB\/s\)$/);
    assertEquals(code, 0);
  }));

test("the checksum demo names an unreadable path, finishes the rest and exits with 1", () =>
  inTempDir(async (dir) => {
    for (const name of ["denied", "z"]) {
      await Deno.writeTextFile(`${dir}/${name}`, "");
    }
    const { code, out, err } = await checksum(["missing", "denied", "z"], dir, [
      "--deny-read=denied",
    ]);
    assertEquals(out, [`${EMPTY}  z`]);
    assertMatch(err[0], /^checksum: missing: No such file/);
    assertMatch(err[1], /^checksum: denied: /);
    assertEquals(code, 1);
  }));

test("the checksum demo hashes the checkout by default", async () => {
  const { out } = await checksum([]);
  const license = await Deno.readFile(
    new URL("../../LICENSE", import.meta.url),
  );
  assert(out.includes(`${await sha256(license)}  ./LICENSE`));
  assertEquals(out.filter((line) => /\/(\.git|node_modules)\//.test(line)), []);
});
