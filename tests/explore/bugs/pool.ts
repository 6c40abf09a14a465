import type { PlantedBug } from "../planted_bugs.ts";

export default [
  {
    what: "a worker starts a call that was withdrawn",
    file: "scheduling/_pool/transport/call_ring.ts",
    from: "Atomics.compareExchange(words, state, WAITING, this.#workerId)",
    to:
      "[Atomics.load(words, state), Atomics.store(words, state, this.#workerId)][0]",
    foundBy: "rings/withdraw",
  },
  {
    what: "a poller sleeps without a last look",
    file: "scheduling/_pool/transport/poller.ts",
    from: "if (source.poll() || !this.#sleeper.sleep()) {",
    to: "if (!this.#sleeper.sleep()) {",
    foundBy: "rings/round-trip-messaged",
  },
  {
    what: "a poller naps without a last look",
    file: "scheduling/_pool/transport/poller.ts",
    from: "const worked = source.poll();",
    to: "const worked = false;",
    foundBy: "rings/round-trip-napping",
  },
  {
    what: "a poller sleeps though the ring came before its waitAsync",
    file: "scheduling/_pool/transport/poller.ts",
    from: "!this.#sleeper.sleep()",
    to: "(this.#sleeper.sleep(), false)",
    foundBy: "rings/round-trip-notified",
  },
] satisfies PlantedBug[];
