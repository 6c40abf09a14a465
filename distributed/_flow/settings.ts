// A FlowClient's options, checked and with their defaults.

import { checkOptional, checkOptions, refusal } from "../../_internal/check.ts";
import { checkDurationWithin, checkMethods, checkName } from "../_check.ts";
import { DAY, SECOND } from "../_wait.ts";
import type { FlowClientOptions } from "../flow_options.ts";

export interface Settings
  extends Required<Omit<FlowClientOptions, "onError" | "listen">> {
  readonly listen: boolean | undefined;
  report(error: unknown): void;
}

const BOSS_METHODS = ["getDb", "fetch", "resolveFlow", "touch", "update"];
/** pg-boss allows no shorter heartbeat. */
const SHORTEST_LEASE_MS = 10 * SECOND;

export function readSettings(
  boss: unknown,
  options: FlowClientOptions | undefined,
): Settings {
  const action = "create a FlowClient";
  checkMethods(action, "boss", boss, "a PgBoss 12.40 or later", BOSS_METHODS);
  checkOptions(action, options);
  const {
    queue = "latchwork",
    schema = "pgboss",
    retention = 7 * DAY,
    lease = 30 * SECOND,
    pollInterval = 250,
    listen,
    onError = (error: unknown) => console.error("Latchwork flows:", error),
  } = options ?? {};
  // These two reach SQL as text: pg-boss writes the queue into its own, and a schema cannot be a parameter.
  checkName(action, "queue", queue);
  if (!/^[\w./-]+$/.test(queue)) {
    throw new RangeError(
      refusal(action, "queue must be letters, digits and _ . / -", queue),
    );
  }
  checkName(action, "schema", schema);
  if (!/^([a-z_]\w*|"[^"]+")$/i.test(schema)) {
    throw new RangeError(
      refusal(action, "schema must be a SQL identifier", schema),
    );
  }
  checkDurationWithin(action, "retention", retention, SECOND, Infinity);
  checkDurationWithin(action, "lease", lease, SHORTEST_LEASE_MS, DAY);
  checkDurationWithin(action, "pollInterval", pollInterval, 1, DAY);
  checkOptional(action, "listen", listen, "boolean");
  checkOptional(action, "onError", onError, "function");
  // If `onError` throws, that is an uncaught error, and interrupts nothing here.
  const report = (error: unknown) => queueMicrotask(() => onError(error));
  return { queue, schema, retention, lease, pollInterval, listen, report };
}
