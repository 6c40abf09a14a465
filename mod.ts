/**
 * `java.util.concurrent` for Deno and edge runtimes: composable futures, locks across
 * threads, worker pools and schedulers.
 *
 * @module
 */

export * from "./futures/mod.ts";
export * from "./sync/mod.ts";
export * from "./scheduling/mod.ts";
