// The reader's end of `WorkerPool.stream`.

import { sampleSite } from "../../_internal/hangs/call_site.ts";
import { FULFILLED } from "../../futures/_cell.ts";
import type { TaskView } from "../_executor/views.ts";
import { YieldingJob } from "./job.ts";

/** Its future gives the generator's return value. */
export class StreamJob extends YieldingJob {
  /** Items that were not read yet, by number. */
  readonly items: Map<number, unknown> = new Map();
  /** Called when an item arrives or the future settles. */
  onChange: (() => void) | undefined;
  /** Whether the reader has left. */
  wasLeft = false;
  /** How many items the reader has read, and how many the task may yield in all. */
  read = 0;
  credit = 0;
  readonly #site = sampleSite(performance.now());

  override views(): TaskView[] {
    const isUnread = this.read + this.items.size >= this.credit;
    return super.views().map((view) => ({
      ...view,
      site: this.#site,
      unread: isUnread ? this.read : undefined,
    }));
  }

  protected onItem(number: number, item: unknown): void {
    this.items.set(number, item);
    this.onChange?.();
  }

  override release(): void {
    // A task that fails is read up to its failure, but a cancellation or a timeout comes at once.
    if (this.phase !== "outside") this.items.clear();
    super.release();
    this.onChange?.();
  }

  leave(): void {
    this.wasLeft = true;
    this.items.clear();
    this.cell.cancel(false);
  }
}

export async function* readStream(
  job: StreamJob,
  buffer: number,
  signal: AbortSignal | undefined,
): AsyncGenerator<unknown, unknown> {
  const { cell, items } = job;
  // Granting by halves keeps the task at work, with few orders.
  const batch = Math.ceil(buffer / 2);
  while (true) {
    const number = job.read | 0;
    while (!items.has(number) && !job.isDone) {
      await new Promise<void>((resolve) => job.onChange = resolve);
    }
    signal?.throwIfAborted();
    if (!items.has(number)) break;
    const item = items.get(number);
    items.delete(number);
    if (++job.read % batch === 0 && !job.isDone) {
      job.credit += batch;
      job.engine.grant(job, batch);
    }
    yield item;
  }
  if (job.wasLeft) return undefined;
  if (cell.state !== FULFILLED) throw cell.value;
  return cell.value;
}

/**
 * Calls `stop` as soon as the reader leaves. A generator alone would not hear of that before its
 * first `next`, nor while one is pending.
 */
export function stoppable<T>(
  generator: AsyncGenerator<T, unknown>,
  stop: () => void,
): AsyncIterableIterator<T> {
  const iterator = {
    next: () => generator.next(),
    return() {
      stop();
      return generator.return(undefined);
    },
    throw(error: unknown) {
      stop();
      return generator.throw(error);
    },
    [Symbol.asyncIterator]: () => iterator,
  };
  return iterator;
}
