import { Buffer } from "node:buffer";
import {
  assert,
  assertEquals,
  assertInstanceOf,
  assertStrictEquals,
  assertStringIncludes,
  assertThrows,
} from "@std/assert";
import {
  defineTasks,
  ReentrantLock,
  TimeoutError,
  WorkerPool,
} from "../../mod.ts";
import { decode } from "../../distributed/_flow/value/decode.ts";
import { encode } from "../../distributed/_flow/value/encode.ts";
import { poolAccess } from "../../scheduling/_pool/access.ts";
import { test } from "../_support/deadline.ts";
import { assertSameGraph, nested } from "../_support/values.ts";
import tasks, {
  Aborted,
  Counts,
  Day,
  Guarded,
  Link,
  NotFound,
  Pixel,
  Point,
  Stack,
  Tagged,
} from "./pool/class_tasks.ts";
import { failureOf, newPool } from "./pool/support.ts";

type Pool = WorkerPool<typeof tasks.functions>;

const STEPS: Record<string, (pool: Pool) => Promise<void>> = {
  async "in arguments, results, items and broadcasts"(pool) {
    assertEquals(await pool.submit("double", [new Point(2)]), 4);
    assertEquals(await pool.broadcast("double", [new Point(3)]), [6]);
    const points = await Array.fromAsync(pool.stream("points", [3]));
    assertEquals(points.map((point) => point.double), [0, 2, 4]);
    const echoes = await Array.fromAsync(
      pool.map("echo", points, { batch: 2 }),
    );
    assertSameGraph(echoes, points);
  },

  async "nested anywhere, by every route, and runs no constructor"(pool) {
    const point = new Point(1);
    point.y = point;
    const values = [
      new Map([[point, new Set([point, new Tagged()])]]),
      Stack.of<unknown>(point, new Stack()),
      [126, 127, 128].map((depth) => nested(depth, new Point(2, [point]))),
      Array.from({ length: 100 }, (_, x) => new Point(x)),
      [point, new Uint8Array(3_000_000)],
    ];
    const made = Point.made;
    for (const value of values) {
      assertSameGraph(await pool.submit("echo", [value]), value);
    }
    assertEquals(Point.made, made);
    const lock = new ReentrantLock();
    const locked = await pool.submit("echo", [new Point(1, lock)]);
    assert(locked instanceof Point && locked.y === lock);
  },

  async "and gives an unlisted subclass the nearest"(pool) {
    assertSameGraph(await pool.submit("echo", [new Pixel(1)]), new Point(1));
  },

  async "that extend built-in ones, and runs no setter or override"(pool) {
    const counts = new Counts();
    Map.prototype.set.call(counts, "a", counts);
    const guarded = Object.defineProperty(new Guarded(), "value", {
      value: 1,
      enumerable: true,
    });
    const value = [counts, guarded, new Day(5), new Link("https://a.example/")];
    const copy = await pool.submit("echo", [value]);
    assertSameGraph(copy.slice(0, 3), value.slice(0, 3));
    assertInstanceOf(copy[3], Link);
    assertEquals([copy[0].unit, copy[3].label, copy[3].host], [
      "pieces",
      "home",
      "a.example",
    ]);
  },

  async "for a Buffer of any size"(pool) {
    assertEquals(await pool.submit("hex", [Buffer.from("hi")]), "6869");
    const shared = Buffer.from(new SharedArrayBuffer(2));
    const moved = Buffer.from(new ArrayBuffer(4));
    for (const bytes of [Buffer.alloc(3_000_000, 1), shared, moved]) {
      const { length } = bytes;
      const transfer = bytes === moved ? [moved.buffer] : [];
      const copy = await pool.submit("echo", [bytes], { transfer });
      assert(Buffer.isBuffer(copy) && copy.length === length);
    }
  },

  async "apart from a result that a flow is to store"(pool) {
    const value = [new Point(1), new URL("https://a.example/")];
    const result = await poolAccess.submitWithId(pool, "id", "echo", [value]);
    assertEquals(decode(encode("it", result)), [{ x: 1, y: 0 }, value[1]]);
  },

  async "for thrown errors"(pool) {
    const { cause, errors } = await failureOf(pool.submit("fail", []));
    assertInstanceOf(cause, NotFound);
    assertInstanceOf(cause.key, Point);
    assertEquals([cause.name, cause.message], ["NotFound", "missing"]);
    assertStringIncludes(cause.stack!, "class_tasks.ts");
    assertInstanceOf(errors[0], Aborted);
    assertEquals([errors[0].name, errors[0].code], ["AbortError", 20]);
    const noted = await failureOf(pool.submit("failWithCallback", []));
    assert(noted instanceof NotFound && noted.key instanceof Point);
    assertInstanceOf(
      await failureOf(pool.submit("failWith", [new Point(1)])),
      Point,
    );
  },

  async "for errors that are values"(pool) {
    const errors = [
      new NotFound(new Point(1), { cause: new TimeoutError("late") }),
      Object.assign(new TypeError("bad"), { code: 7 }),
      new AggregateError([new NotFound("k")]),
    ];
    const [found, coded, all] = await pool.submit("echo", [errors]);
    assertSameGraph([found, coded, all], errors);
    assertInstanceOf(found.key, Point);
    assertEquals([found.name, coded.code, all.errors[0].key], [
      "NotFound",
      7,
      "k",
    ]);
  },
};

for (const mode of ["workers", "inline"] as const) {
  for (const [name, step] of Object.entries(STEPS)) {
    test(`WorkerPool keeps listed classes ${name} (${mode})`, async () => {
      await using pool = new WorkerPool(tasks, { size: 1, mode });
      await step(pool);
    });
  }

  test(`WorkerPool keeps no class that only other tasks list (${mode})`, async () => {
    await using pool = newPool({ mode });
    const copy = await pool.submit("echo", [new Point(1)]);
    assertStrictEquals(Object.getPrototypeOf(copy), Object.prototype);
  });
}

test("defineTasks() refuses classes that are not", () => {
  const cases: [unknown, string][] = [
    [[Point], "classes must be an object"],
    [null, "classes must be an object"],
    [{ Point: new Point(1) }, 'the class "Point"'],
    [{ arrow: () => {} }, 'the class "arrow"'],
  ];
  for (const [classes, words] of cases) {
    assertThrows(
      () => defineTasks(import.meta.url, {}, { classes: classes as never }),
      TypeError,
      words,
    );
  }
});
