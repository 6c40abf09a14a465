// Only compiled. After each directive comes what the compiler's message must say.
// deno-lint-ignore-file no-explicit-any no-unused-vars require-await

import {
  type BlockingQueue,
  type CompletableFuture,
  defineTasks,
  type Lock,
  type MapOptions,
  ReentrantLock,
  type TaskFunctions,
  type TaskResult,
  type WorkerPool,
} from "../../../mod.ts";

class Point {
  x = 1;
  length() {
    return this.x;
  }
}
interface Shape {
  area(): number;
}
type Sized = { x: number; length(): number };
type Measured = { length: () => number; readonly done?: Promise<void> };
type Json = string | number | null | Json[] | { [key: string]: Json };
type Tree = { value: number; children: Tree[]; parent?: Tree };
type Endless<T> = { value: T; next: Endless<[T]> };
type Settings = { limit: number; mode?: "a" | "b"; onProgress?: () => void };
type Id = string & { brand: () => void };

const tasks = defineTasks(import.meta.url, {
  none: () => {},
  add: (a: number, b: number) => a + b,
  scale: (a: number, by = 2) => a * by,
  ignoreSecond: (a: number, _b: number | undefined) => a,
  piece: (from: number, to: number, data: Float64Array) => data[from],
  sum: (...all: number[]) => all.length,
  generic: <T>(value: T) => value,
  first: <T extends { id: number }>(items: T[]) => items[0],
  any: (value: any): any => value,
  unknown: (value: unknown): unknown => value,
  anyInside: (value: { extra: any }) => value,
  object: (value: object) => value,
  json: (value: Json): Json => value,
  tree: async (value: Tree) => value,
  endless: (value: Endless<1>) => value,
  point: (value: Point) => value,
  frozen: (point: Readonly<Point>, date: Readonly<Date>) => point,
  shape: (value: Shape) => value,
  sized: (value: Sized): Sized => value,
  measured: async (value: Measured): Promise<Measured> => value,
  mixed: (job: { all: Sized[]; mode: "a" | "b"; done?(): void }) => job.all,
  more: (n: number, value: Sized) => n,
  *everySized(): Generator<Sized> {},
  branded: (id: Id, tagged: { tag: symbol }) => id,
  platform: (value: { at: Date; url: URL; map: Map<string, Set<1>> }) => value,
  bytes: (view: Uint8Array, buffer: ArrayBufferLike) => view,
  locked: (lock: Lock, inside: { queue?: BlockingQueue<() => void> }) => lock,
  future: (value: CompletableFuture<number>) => 1,
  settings: (value: Settings) => value,
  either: (value: string | (() => string)) => value,
  optional: (n: number, done?: () => void) => n,
  fail: (): never => {
    throw new Error();
  },
  list: (): Iterable<number> => [1],
  callback: (done: (n: number) => void) => 1,
  nested: (job: { steps: { run: () => void }[] }) => 1,
  handlers: (byName: Map<string, () => void>) => 1,
  symbol: (key: symbol) => 1,
  promise: (value: Promise<number>) => 1,
  weak: (cache: WeakMap<object, number>) => 1,
  closure: async () => () => 1,
  closureList: () => [() => 1],
  *count(to: number) {
    yield to;
  },
  async *ticks() {
    yield 1;
  },
  *closures() {
    yield () => 1;
  },
});

type Tasks = typeof tasks.functions;
declare const pool: WorkerPool<Tasks>;
declare function given<T>(): T;

export async function accepted() {
  pool.submit("none", []);
  const sum: number = await pool.submit("add", [1, 2]);
  pool.submit<"add">("add", [1, 2]);
  pool.submit("sum", given<number[]>());
  pool.submit("generic", [{ a: 1 }]);
  pool.submit("first", [[{ id: 1 }]]);
  pool.submit("any", [() => {}]);
  pool.submit("unknown", [given<unknown>()]);
  pool.submit("anyInside", [{ extra: () => {} }]);
  pool.submit("callback", given<any>());
  pool.submit("callback", [given<any>()]);
  pool.submit("object", [new Point()]);
  pool.submit("json", [{ a: [1, { b: null }] }]);
  pool.submit("json", [given<Json>()]);
  pool.submit("tree", [given<Tree>()]);
  pool.submit("endless", [given<Endless<1>>()]);
  pool.submit("point", [new Point()]);
  pool.submit("frozen", [given<Readonly<Point>>(), given<Readonly<Date>>()]);
  pool.submit("shape", [given<Shape>()]);
  pool.submit("branded", [given<Id>(), given<{ tag: symbol }>()]);
  pool.submit("platform", [{
    at: new Date(),
    url: given<URL>(),
    map: new Map(),
  }]);
  pool.submit("bytes", [new Uint8Array(), new SharedArrayBuffer(1)]);
  pool.submit("locked", [new ReentrantLock(), { queue: given() }]);
  pool.submit("future", [given<CompletableFuture<number>>()]);
  pool.submit("settings", [{ limit: 1, mode: "a" }]);
  pool.submit("settings", [given<Settings>()]);
  pool.submit("either", ["text"]);
  pool.submit("either", [given<string | (() => string)>()]);
  pool.submit("optional", [1]);
  pool.submit("optional", [1, undefined]);
  pool.submit("nested", [{ steps: [] }]);
  pool.submit("fail", []);
  pool.submit("list", []);
  pool.submit(given<"none" | "fail">(), []);
  pool.broadcast("tree", [given<Tree>()]);
  for await (const n of pool.stream("count", [1])) n satisfies number;
  pool.stream("ticks", []);
  pool.stream("list", []);
  pool.stream("any", [1]);
  pool.stream("unknown", [1]);
  pool.map("scale", [1]);
  pool.map("sum", [1]);
  pool.map("none", [undefined]);
  pool.map("add", [1], { args: [2] }) satisfies AsyncIterable<number>;
  pool.map("scale", [1], given<MapOptions>()) satisfies AsyncIterable<number>;
  pool.map("add", [1], given<MapOptions<[number]>>());
  pool.map("add", [1], { args: given<any>() });
  for await (const it of pool.map("scale", [1], { settled: true })) it.status;
  pool.map("scale", [1], { settled: false }) satisfies AsyncIterable<number>;
  pool.map(
    "add",
    [1],
    given<MapOptions<[number], true>>(),
  ) satisfies AsyncIterable<PromiseSettledResult<number>>;
  pool.mapRange("add", [0, 1]);
  pool.mapRange("piece", [0, 1], { args: [new Float64Array()], chunk: 1 });
  pool.callSync("add", [1, 2]) satisfies number;
  pool.task("point", [new Point()]);
  pool.map("ignoreSecond", [1]);
  pool.map("settings", given<Settings[]>());
}

export function instances(sized: Sized, measured: Measured) {
  pool.submit("sized", [sized]) satisfies PromiseLike<Sized>;
  pool.submit("sized", [new Point()]);
  pool.submit("sized", [Object.freeze(new Point())]);
  pool.submit("sized", given<[Sized]>());
  pool.submit("point", [sized]);
  pool.submit("measured", [measured]);
  pool.submit("mixed", [{ all: [sized, new Point()], mode: "a" }]);
  pool.submit("mixed", [{ all: given<Sized[]>(), mode: "b", done: undefined }]);
  pool.submit("object", [{ a: 1, *[Symbol.iterator]() {} }]);
  pool.submit("object", [{ byName: given<Map<string, Sized>>() }]);
  pool.broadcast("more", [1, sized]);
  pool.stream("everySized", []);
  pool.map("sized", [sized]);
  pool.map("sized", given<Generator<Sized>>());
  pool.map("sized", given<Set<Sized>>());
  pool.map("measured", given<AsyncIterable<Measured>>());
  pool.map("more", [1], { args: [sized] });
}

export function anyTask<K extends keyof Tasks>(
  name: K,
  args: Parameters<Tasks[K]>,
) {
  pool.stream(name, args);
  pool.broadcast(name, args);
  pool.map(name, [args[0]] as Parameters<Tasks[K]>[0][]);
  return pool.submit(name, args) satisfies PromiseLike<TaskResult<Tasks, K>>;
}

export function anyPool<F extends TaskFunctions, K extends keyof F>(
  pool: WorkerPool<F>,
  name: K,
  args: Parameters<F[K]>,
  items: Parameters<F[K]>[0][],
): CompletableFuture<TaskResult<F, K>> {
  pool.stream(name, args);
  pool.broadcast(name, args);
  pool.map(name, items);
  return pool.submit(name, args);
}

export function anyValue<T, P extends Point>(
  own: WorkerPool<{ keep(value: T, more: { list: T[] }): T }>,
  value: T,
  point: P,
) {
  pool.submit("generic", [value]);
  pool.submit("point", [point]);
  own.map("keep", [value], { args: [{ list: [] }] });
  return own.submit("keep", [value, { list: [value] }]);
}

export function untyped(
  loose: WorkerPool<TaskFunctions>,
  any: WorkerPool<any>,
) {
  loose.submit("x", [1, () => {}]);
  loose.stream("x", []);
  loose.map("x", [1]);
  any.submit("x", [1]);
  any.stream("x", []);
  any.map("x", [1]);
}

export const asReleased: {
  submit<K extends keyof Tasks>(name: K, args: Parameters<Tasks[K]>): unknown;
} = pool;

export async function refused(flag: boolean) {
  // @ts-expect-error Cannot copy a function in the arguments
  pool.submit("callback", [(n) => void n]);
  // @ts-expect-error Cannot copy a function in the arguments
  pool.submit("optional", [1, () => {}]);
  // @ts-expect-error Cannot copy a function in the arguments
  pool.submit("either", [() => "text"]);
  // @ts-expect-error Cannot copy a function in the arguments
  pool.submit("settings", [{ limit: 1, onProgress() {} }]);
  // @ts-expect-error Cannot copy a function in the arguments
  pool.submit("nested", [{ steps: [{ run() {} }] }]);
  // @ts-expect-error Cannot copy a function in the arguments
  pool.submit("shape", [{ area: () => 1 }]);
  // @ts-expect-error Cannot copy a function in the arguments
  pool.submit("handlers", [given<Map<string, () => void>>()]);
  // @ts-expect-error Cannot copy a function in the arguments
  pool.broadcast("callback", [console.log]);
  // @ts-expect-error Cannot copy a function in the arguments
  pool.map("callback", [() => {}]);
  // @ts-expect-error Cannot copy a function in the arguments
  pool.submit("sized", [{ x: 1, length: () => 1 }]);
  // @ts-expect-error Cannot copy a function in the arguments
  pool.submit("mixed", [{ all: [given<Sized>()], mode: "a", done() {} }]);
  // @ts-expect-error Cannot copy a function in the arguments
  pool.submit("settings", [{ ...given<Settings>(), onProgress: console.log }]);
  // @ts-expect-error Cannot copy a function in the arguments
  pool.map("settings", [{ limit: 1, onProgress() {} }]);
  // @ts-expect-error Cannot copy a function in the arguments
  pool.map("more", [1], { args: [{ x: 1, length: () => 1 }] });
  // @ts-expect-error Cannot copy a promise in the arguments
  pool.submit("object", [{ inside: { later: Promise.resolve() } }]);
  // @ts-expect-error 'string' is not assignable to type 'number'
  pool.submit("more", ["1", given<Sized>()]);
  // @ts-expect-error Cannot copy a symbol in the arguments
  pool.submit("symbol", [Symbol()]);
  // @ts-expect-error Cannot copy a promise in the arguments
  pool.submit("promise", [Promise.resolve(1)]);
  // @ts-expect-error Cannot copy a weak collection in the arguments
  pool.submit("weak", [given<WeakMap<object, number>>()]);
  // @ts-expect-error Cannot copy a function in the task's result
  pool.submit("closure", []);
  // @ts-expect-error Cannot copy a function in the task's result
  pool.submit("closureList", []);
  // @ts-expect-error use pool.stream()
  pool.submit("count", [1]);
  // @ts-expect-error use pool.stream()
  pool.broadcast("ticks", []);
  // @ts-expect-error use pool.stream()
  pool.map("count", [1]);
  // @ts-expect-error use pool.stream()
  pool.callSync("count", [1]);
  // @ts-expect-error Cannot copy a function in the arguments
  pool.task("callback", [() => {}]);
  // @ts-expect-error pass them as the option `args`
  pool.map("add", [1]);
  // @ts-expect-error pass them as the option `args`
  pool.map("add", [1], { settled: true });
  // @ts-expect-error pass them as the option `args`
  pool.mapRange("piece", [0, 1]);
  // @ts-expect-error 'string' is not assignable to type 'number'
  pool.map("add", [1], { args: ["2"] });
  // @ts-expect-error Cannot copy a function in the arguments
  pool.map("optional", [1], { args: [() => {}] });
  // @ts-expect-error does not begin with (from: number, to: number)
  pool.mapRange("point", [0, 1]);
  // @ts-expect-error 'status' does not exist
  pool.map("scale", [1]).next().then((it) => it.done || it.value.status);
  // @ts-expect-error 'status' does not exist
  for await (const it of pool.map("scale", [1], { settled: flag })) it.status;
  // @ts-expect-error 'toFixed' does not exist
  for await (const it of pool.map("scale", [1], { settled: flag })) it.toFixed;
  // @ts-expect-error 'string' is not assignable
  pool.map("scale", [1], { settled: "yes" });
  // @ts-expect-error use pool.submit()
  pool.stream("add", [1, 2]);
  // @ts-expect-error Cannot copy a function in the task's items
  pool.stream("closures", []);
  // @ts-expect-error 'limt' does not exist
  pool.submit("settings", [{ limit: 1, limt: 2 }]);
  // @ts-expect-error 'string' is not assignable to type 'number'
  pool.submit("add", [1, "2"]);
}
