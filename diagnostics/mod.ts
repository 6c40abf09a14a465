/**
 * Tools for a program that hangs: {@linkcode dump} shows who waits for what, and
 * {@linkcode watch} reports long waits, deadlocks and mistakes that lead to them.
 *
 * @module
 */

export { dump } from "./dump.ts";
export type {
  Dump,
  ExecutorDump,
  HoldDump,
  TaskDump,
  ThreadDump,
  WaitDump,
} from "./types.ts";
export { watch, type WatchOptions, type WatchReport } from "./watch.ts";
