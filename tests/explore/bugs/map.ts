import type { PlantedBug } from "../planted_bugs.ts";

export default [
  {
    what: "a map's reader does not check its sequence number",
    file: "sync/_map/buckets.ts",
    from: "return Atomics.load(this.words, group) !== sequence;",
    to: "return false;",
    foundBy: "map/iterate",
  },
  {
    what: "a map's writer frees an entry without telling the readers",
    file: "sync/_map/table.ts",
    from: "this.buckets.announce(bucket);",
    to: "",
    foundBy: "map/iterate",
  },
  {
    what: "a map's writer frees the old entry before the new is in place",
    file: "sync/_map/table.ts",
    from: "const created = cells.write(",
    to: "if (cell !== NONE) cells.free(cell); const created = cells.write(",
    foundBy: "map/read-while-reused",
  },
  {
    what: "a map's writer that has lost its lock still publishes",
    file: "sync/_map/table.ts",
    from: "if (!stripes.swap(buckets.link, cell, created)) {",
    to:
      "if (!stripes.swap(buckets.link, cell, created) && Atomics.store(new Int32Array(this.buffer), buckets.link, created) < 0) {",
    foundBy: "map/increment",
  },
  {
    what: "a map's writers claim a cell with a plain store",
    file: "sync/_map/cells.ts",
    from: "Atomics.compareExchange(words, at, FREE, writing) !== FREE",
    to: "Atomics.store(words, at, writing) !== writing",
    foundBy: "map/two-stripes",
  },
  {
    what: "a map's writer waits for ever on a dead one",
    file: "sync/_map/stripes.ts",
    from: "this.#staysStuck(line, seen) &&",
    to: "this.#staysStuck(line, seen) && false &&",
    foundBy: "map/death-insert",
  },
  {
    what: "a map's writer wakes nobody",
    file: "sync/_map/stripes.ts",
    from: "Atomics.notify(words, at);",
    to: "",
    foundBy: "map/increment",
  },
  {
    what: "a takeover of a map frees nothing",
    file: "sync/_map/table.ts",
    from: "this.cells.sweep();",
    to: "",
    foundBy: "map/death-set",
  },
  {
    what: "a takeover of a map does not count again",
    file: "sync/_map/table.ts",
    from: "stripes.recount(stripe, entries, cells);",
    to: "",
    foundBy: "map/death-insert",
  },
  {
    what: "a takeover of a map goes on after it has been taken over",
    file: "sync/_map/stripes.ts",
    from: "if (!this.isHeld) return 0;",
    to: "",
    foundBy: "map/two-takeovers",
  },
  {
    what: "an update of a map overwrites what changed meanwhile",
    file: "sync/shared_map.ts",
    from: "wasPresent ? seen.equals(current) :",
    to: "wasPresent ||",
    foundBy: "map/update",
  },
] satisfies PlantedBug[];
