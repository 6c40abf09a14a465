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
    what: "the pool gives up a call that a living worker is taking",
    file: "scheduling/_pool/transport/call_ring.ts",
    from: "if (!isNobodyTaking()) return undefined;",
    to: "",
    foundBy: "rings/killed-taker",
  },
  {
    what: "a withdrawn call that a killed worker passed jams the ring",
    file: "scheduling/_pool/transport/call_ring.ts",
    from: "else if (state !== WITHDRAWN) continue;",
    to: "else continue;",
    foundBy: "rings/killed-taker",
  },
  {
    what: "a poller parks without a last look",
    file: "scheduling/_pool/transport/poller.ts",
    from: "if (source.poll() || !this.#owner.parkAsync()) {",
    to: "if (!this.#owner.parkAsync()) {",
    foundBy: "rings/round-trip-messaged",
  },
  {
    what: "a poller blocks without a last look",
    file: "scheduling/_pool/transport/poller.ts",
    from: "const worked = source.poll();",
    to: "const worked = false;",
    foundBy: "rings/round-trip-blocking",
  },
  {
    what: "a poller parks though it was unparked before its waitAsync",
    file: "scheduling/_pool/transport/poller.ts",
    from: "!this.#owner.parkAsync()",
    to: "(this.#owner.parkAsync(), false)",
    foundBy: "rings/round-trip-notified",
  },
  {
    what: "a ring's positions do not wrap",
    file: "scheduling/_pool/transport/call_ring.ts",
    from: "this.#tail = this.#tail + length & POSITION_MASK;",
    to: "this.#tail = this.#tail + length;",
    foundBy: "rings/calls",
  },
  {
    what: "a buffer is forgotten while a call in the ring names it",
    file: "scheduling/_pool/transport/shared_table.ts",
    from: "entry.pins++;",
    to: "entry.pins = 1;",
    foundBy: "table/one-worker",
  },
  {
    what: "a worker waits for a buffer that nobody has posted",
    file: "scheduling/_pool/worker/inbox.ts",
    from: " && this.hasUnread &&",
    to: " &&",
    foundBy: "table/late-worker",
  },
  {
    what: "a worker that came late is taken to have every buffer",
    file: "scheduling/_pool/host/dispatcher.ts",
    from: "if (recipient.held.has(entry)) return;",
    to: "if (entry.holders > 0) return;",
    foundBy: "table/late-worker",
  },
] satisfies PlantedBug[];
