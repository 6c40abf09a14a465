import type { PlantedBug } from "../planted_bugs.ts";

export default [
  {
    what: "takeAny takes from a second queue before it has withdrawn",
    file: "sync/_queue/take_any.ts",
    from: "if (isDecided) return undefined;",
    to: "",
    foundBy: "take-any/one-of-two-async",
  },
  {
    what: "takeAnySync reads its parker only after it has looked",
    file: "sync/_queue/take_any.ts",
    from: "Atomics.wait(this.#parker, PARKER_COUNT, this.#count, ms);",
    to:
      "Atomics.wait(this.#parker, PARKER_COUNT, Atomics.load(this.#parker, PARKER_COUNT), ms);",
    foundBy: "take-any/one-of-two-blocking",
  },
  {
    what: "a close does not wake takeAnySync",
    file: "sync/_queue/state.ts",
    from: "takers.queue.wakeAll(); takers.unparkWatchers();",
    to: "takers.queue.wakeAll();",
    foundBy: "take-any/put-then-close-blocking",
  },
] satisfies PlantedBug[];
