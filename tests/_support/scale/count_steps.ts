// Prints, as JSON, the steps that each workload of a module takes at each size.
//
//   count_steps.ts MODULE SIZE…
//
// A step is one run of a block of JavaScript, as V8's coverage counts them, or one element that a
// built-in moves or visits. V8 counts only in code compiled afterwards, hence a process of its own.
import { Session } from "node:inspector/promises";

let elements = 0;

type Cost = (array: unknown[], first: never, result: never) => number;

const whole: Cost = (array) => array.length;
const copied: Cost = (_array, _first, result: unknown[]) => result.length;

/** Methods that take a callback need no entry, as its runs are counted. */
const ARRAY_COSTS: Record<string, Cost> = {
  concat: copied,
  copyWithin: whole,
  fill: whole,
  includes: whole,
  indexOf: (array, _item, at: number) => at < 0 ? array.length : at,
  lastIndexOf: (array, _item, at: number) => array.length - at,
  reverse: whole,
  shift: whole,
  slice: copied,
  splice: (array, start: number) => Math.abs(array.length - start),
  toReversed: whole,
  toSpliced: whole,
  unshift: whole,
  with: whole,
};

// deno-lint-ignore no-explicit-any
function charge(prototype: any, name: string, cost: Cost) {
  const method = prototype[name];
  prototype[name] = function (this: unknown[], ...args: never[]) {
    const result = Reflect.apply(method, this, args) as never;
    elements += cost(this, args[0], result);
    return result;
  };
}

for (const [name, cost] of Object.entries(ARRAY_COSTS)) {
  charge(Array.prototype, name, cost);
}
for (const collection of [[], new Set(), new Map()]) {
  charge(Object.getPrototypeOf(collection.values()), "next", () => 1);
}

// Deno 2.5 answers a session only while something else turns the event loop.
const turner = setInterval(() => {}, 1);
const session = new Session();
session.connect();
await session.post("Profiler.enable");
await session.post("Profiler.startPreciseCoverage", {
  callCount: true,
  detailed: true,
});

async function stepsSinceLastCall() {
  let steps = elements;
  const { result } = await session.post("Profiler.takePreciseCoverage");
  for (const { url, functions } of result) {
    if (!url.startsWith("file:") || url === import.meta.url) continue;
    for (const { ranges } of functions) {
      for (const { count } of ranges) steps += count;
    }
  }
  elements = 0;
  return steps;
}

const [module, ...sizes] = Deno.args;
const workloads: Record<string, (size: number) => unknown> =
  (await import(module)).default;
const counts: Record<string, number[]> = {};
for (const [name, workload] of Object.entries(workloads)) {
  counts[name] = [];
  for (const size of sizes) {
    await stepsSinceLastCall();
    await workload(Number(size));
    counts[name].push(await stepsSinceLastCall());
  }
}
session.disconnect();
clearInterval(turner);
console.log(JSON.stringify(counts));
