// Finds cycles of blocked threads by passing labels along the wait edges, after Mitchell and
// Merritt. A thread that has been blocked for a while writes a label on each lock that it holds. It
// then reads the label on the lock that it wants:
//
// - If the lock's holder is new to it, the thread makes a label greater than its own and that one.
// - If the label is greater than its own, the thread adopts it. So the greatest label in a cycle
//   goes all the way round.
// - If the label is one that the thread made, there is a cycle. Only one thread can see that.
//
// A thread of the cycle might have been cancelled while the label went round. So the finder sends a
// second label, one level higher. A new edge raises a label by two levels, and would beat it. So if
// the second label comes back too, all the edges were there at once.

import { DeadlockError } from "../../_internal/errors.ts";
import { randomWord } from "../../_internal/runtime/platform.ts";
import { LABEL, LockState } from "./lock_state.ts";
import { heldCores } from "../_registry.ts";

/** Tells one wait of a holder from the next. */
const EPISODE = LABEL;
const LEVEL = LABEL + 1;
const AUTHOR = LABEL + 2;

interface Label {
  readonly level: number;
  /** The episode of the wait that made it. */
  readonly author: number;
}

function compare(a: Label, b: Label): number {
  return a.level - b.level || a.author - b.author;
}

/** One blocking wait's part in the search. */
export class DeadlockSearch {
  readonly #wanted: LockState;
  /** A blocked thread neither gains nor loses locks, so this is taken once. */
  readonly #held = heldCores().filter((core): core is LockState =>
    core instanceof LockState && core.isWrittenHere
  );
  readonly #episode = randomWord() || 1;
  #holderEpisode = 0;
  #label: Label = { level: 0, author: this.#episode };
  #isConfirming = false;

  constructor(wanted: LockState) {
    this.#wanted = wanted;
    this.#show(this.#label);
  }

  /** Takes one step, and throws if this thread is the one to break a cycle. */
  step(): void {
    if (this.#held.length === 0) return;
    const { queue, words } = this.#wanted;
    const { episode, ...seen } = queue.exclusive(() => ({
      episode: words[EPISODE]!,
      level: words[LEVEL]!,
      author: words[AUTHOR]!,
    }));
    const isNewEdge = episode !== this.#holderEpisode;
    this.#holderEpisode = episode;
    if (episode === 0) return;
    const order = compare(seen, this.#label);
    if (isNewEdge) {
      this.#isConfirming = false;
      this.#show({
        level: Math.max(seen.level, this.#label.level) + 2,
        author: this.#episode,
      });
    } else if (order > 0) {
      this.#show(seen);
    } else if (order === 0 && seen.author === this.#episode) {
      if (this.#isConfirming) throw this.#error();
      this.#isConfirming = true;
      this.#show({ level: seen.level + 1, author: this.#episode });
    }
  }

  /** To be called when the wait ends, before this thread can release anything. */
  end(): void {
    for (const { queue, words } of this.#held) {
      queue.exclusive(() => words[EPISODE] = 0);
    }
  }

  /** Waking the waiters sends a label round a cycle of any length without a timer's delay. */
  #show(label: Label): void {
    this.#label = label;
    for (const { queue, words } of this.#held) {
      queue.exclusive(() => {
        words[LEVEL] = label.level;
        words[AUTHOR] = label.author;
        words[EPISODE] = this.#episode;
        queue.wakeAll();
      });
    }
  }

  #error(): DeadlockError {
    const awaited = this.#held.filter((lock) => lock.queue.length > 0).map((
      lock,
    ) => lock.label);
    return new DeadlockError(
      `Cannot lock ${this.#wanted.label} as that would deadlock: its holder is waiting, itself or through other threads, for ${
        awaited.join(" or ")
      }, which this thread holds`,
    );
  }
}
