import type { PlantedBug } from "../planted_bugs.ts";

const file = "sync/rate_limiter.ts";

export default [
  {
    what: "a rate limiter keeps nothing for earlier waiters",
    file,
    from: "count + wantedAhead(this.queue, slot)",
    to: "count",
    foundBy: "limiter/order",
  },
  {
    what: "a rate limiter waits for a thread that cannot run",
    file,
    from: "passOverAhead(this.queue, slot);",
    to: ";",
    foundBy: "limiter/stalled",
  },
  {
    what:
      "a rate limiter's waiter does not notice that an earlier one has left",
    file,
    from: "Math.max(this.#timeToEarn(count, debt), WATCHFUL_MS),",
    to: "",
    foundBy: "limiter/timeout-blocking",
  },
  {
    what: "each thread earns the same time again for a rate limiter",
    file,
    from: "numbers[TIME] = now;",
    to: "",
    foundBy: "limiter/spacing-blocking",
  },
] satisfies PlantedBug[];
