// What a new worker runs before its first task: `init`, and the broadcasts that have a `replay` key.

import { FULFILLED } from "../../../futures/_cell.ts";
import type { BroadcastJob, CallJob } from "../job.ts";
import type { Payload } from "../transport/payload.ts";
import type {
  PostedPayload,
  Prelude,
  ReplayCall,
} from "../transport/protocol.ts";

interface Replay {
  readonly job: BroadcastJob;
  readonly parts: readonly CallJob[];
}

function toPost(payload: Payload): PostedPayload {
  return payload.toPost(false, () => 0)[0];
}

function callOf({ task, payload }: BroadcastJob): ReplayCall {
  return [task, toPost(payload!)];
}

export class Preludes {
  readonly #data: Payload | undefined;
  readonly #timeout: number;
  /** In the order sent. One that is under way stands beside the one that it may replace. */
  #replays: Replay[] = [];

  /** There is `data` if there is an `init`. */
  constructor(data: Payload | undefined, timeout: number) {
    this.#data = data;
    this.#timeout = timeout;
  }

  /** Keeps a broadcast that is being handed out. */
  add(job: BroadcastJob, parts: readonly CallJob[]): void {
    this.#replays.push({ job, parts });
    this.#prune();
  }

  /** For a worker that is about to be assigned `parts`, and so must not replay their broadcasts. */
  next(parts: readonly CallJob[]): Prelude | undefined {
    this.#prune();
    const replays = this.#replays
      .filter(({ job }) => !parts.some((part) => part.whole === job))
      .map(({ job }) => {
        const latest = this.#replays.findLast((it) =>
          it.job.replay === job.replay
        )!.job;
        return latest === job ? [callOf(job)] : [callOf(job), callOf(latest)];
      });
    const data = this.#data && toPost(this.#data);
    if (data === undefined && replays.length === 0) return undefined;
    return { latchwork: "prelude", data, replays, timeout: this.#timeout };
  }

  /** A broadcast that no worker got through would only keep every later one from starting. */
  #prune(): void {
    const replaced = new Set<string | undefined>();
    this.#replays = this.#replays.reverse().filter(({ job, parts }) => {
      if (replaced.has(job.replay)) return false;
      if (parts.some(({ cell }) => cell.state === FULFILLED)) {
        replaced.add(job.replay);
        return true;
      }
      return parts.some((part) => !part.isDone);
    }).reverse();
  }
}
