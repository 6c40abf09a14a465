import condition from "./condition.ts";
import counters from "./counters.ts";
import deadlock from "./deadlock.ts";
import death from "./death.ts";
import lock from "./lock.ts";
import mixed from "./mixed.ts";
import queue from "./queue.ts";
import readWriteLock from "./read_write_lock.ts";
import rings from "./rings.ts";
import stall from "./stall.ts";

export default [
  ...deadlock,
  ...mixed,
  ...death,
  ...queue,
  ...rings,
  ...stall,
  ...condition,
  ...readWriteLock,
  ...lock,
  ...counters,
];
