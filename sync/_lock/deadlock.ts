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

/** Waking the waiters sends a label round a cycle of any length without a timer's delay. */
function show(held: LockState[], label: Label, episode: number): Label {
  for (const { queue, words } of held) {
    queue.exclusive(() => {
      words[LEVEL] = label.level;
      words[AUTHOR] = label.author;
      words[EPISODE] = episode;
      queue.wakeAll();
    });
  }
  return label;
}

function deadlockError(wanted: LockState, held: LockState[]): DeadlockError {
  const awaited = held.filter((lock) => lock.queue.length > 0)
    .map((lock) => lock.label).join(" or ");
  return new DeadlockError(
    `Cannot lock ${wanted.label} as that would deadlock: its holder is waiting, itself or through other threads, for ${awaited}, which this thread holds`,
  );
}

/**
 * One blocking wait's part in the search. `next` takes a step, and throws if this thread is the one
 * to break a cycle. Call `return` when the wait ends, before this thread can release anything.
 */
export function* searchForDeadlock(wanted: LockState): Generator<void, void> {
  // A blocked thread neither gains nor loses locks, so this is taken once.
  const held = heldCores().filter((core): core is LockState =>
    core instanceof LockState && core.isWrittenHere
  );
  if (held.length === 0) return;
  const author = randomWord() || 1;
  const { queue, words } = wanted;
  let label = show(held, { level: 0, author }, author);
  let holderEpisode = 0;
  let isConfirming = false;
  try {
    for (;; yield) {
      const { episode, ...seen } = queue.exclusive(() => ({
        episode: words[EPISODE]!,
        level: words[LEVEL]!,
        author: words[AUTHOR]!,
      }));
      const isNewEdge = episode !== holderEpisode;
      holderEpisode = episode;
      if (episode === 0) continue;
      const order = compare(seen, label);
      if (isNewEdge) {
        isConfirming = false;
        const level = Math.max(seen.level, label.level) + 2;
        label = show(held, { level, author }, author);
      } else if (order > 0) {
        label = show(held, seen, author);
      } else if (order === 0 && seen.author === author) {
        if (isConfirming) throw deadlockError(wanted, held);
        isConfirming = true;
        label = show(held, { level: seen.level + 1, author }, author);
      }
    }
  } finally {
    for (const { queue, words } of held) {
      queue.exclusive(() => words[EPISODE] = 0);
    }
  }
}
