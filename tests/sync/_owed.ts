import { STARVATION_MS } from "../../_internal/parking/wait_request.ts";
import { FIRST_SLOT, STARVING } from "../../_internal/parking/wait_table.ts";
import { coreOf } from "../explore/lock_core.ts";
import { sleep, until } from "./_support.ts";

/** Resolves once every waiter is owed the lock, from when a default lock keeps their order too. */
export async function untilOwed(lock: Parameters<typeof coreOf>[0]) {
  const { queue } = coreOf(lock);
  const { table } = queue;
  // The table shows only the oldest of a thread's async waiters.
  await sleep(3 * STARVATION_MS);
  await until(() =>
    queue.exclusive(() => {
      for (let slot = FIRST_SLOT; slot < table.end; slot++) {
        if (table.active(slot) > 0 && !table.is(slot, STARVING)) return false;
      }
      return true;
    })
  );
}
