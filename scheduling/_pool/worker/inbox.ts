// The attachments that a worker has been sent, and the arguments of the calls that name them.

import type { Classes } from "../../../_internal/codec/mod.ts";
import type { CallConsumer } from "../transport/call_ring.ts";
import { openPosted, openShare } from "../transport/payload.ts";
import {
  type Attachment,
  type Attachments,
  IS_POSTED,
  NUMBERED,
  type PostedPayload,
  type Share,
  type WorkerStatus,
} from "../transport/protocol.ts";
import {
  type BodyView,
  decodeWith,
  firstNumberOf,
  gather,
} from "../transport/record.ts";
import { noteForgotten } from "../transport/shared_table.ts";

interface Received {
  readonly attachment: Attachment;
  /** A share's object, from its first use on. */
  opened: object | undefined;
}

export class Inbox {
  /** For each of the pool's shared objects, its number there. */
  readonly origins: WeakMap<object, number> = new WeakMap();
  readonly #status: WorkerStatus;
  readonly #received = new Map<number, Received>();
  #count = 0;

  constructor(status: WorkerStatus) {
    this.#status = status;
  }

  /** Whether a message is waiting for a turn of the event loop. The pool counts one after it has posted it. */
  get hasUnread(): boolean {
    return (this.#status.sent - this.#count | 0) > 0;
  }

  receive({ added, forgotten }: Attachments): void {
    for (const [number, attachment] of added) {
      this.#received.set(number, { attachment, opened: undefined });
    }
    for (const number of forgotten) {
      noteForgotten(this.#received.get(number)?.attachment);
      this.#received.delete(number);
    }
    this.#count = this.#count + 1 | 0;
    this.#status.countReceived();
  }

  /**
   * Whether the call that `peek` saw lacks an attachment that an unread message may bring. Until
   * that is read the call should stay in the ring, for another worker or a replacement to take.
   */
  isBehind(ring: CallConsumer): boolean {
    return (ring.peekedTask & NUMBERED) !== 0 && this.hasUnread &&
      gather(ring, this.#received) === undefined;
  }

  /** The arguments of a call whose body is numbered, unless an attachment is missing. It may throw. */
  argumentsOf(
    task: number,
    body: BodyView,
    classes?: Classes,
  ): unknown[] | undefined {
    const found = gather(body, this.#received);
    if (found === undefined) return undefined;
    if (task & IS_POSTED) {
      this.#received.delete(firstNumberOf(body));
      const payload = found[0].attachment as PostedPayload;
      return openPosted(payload, this.#open, classes) as unknown[];
    }
    const shared: unknown[] = found;
    for (let i = 0; i < found.length; i++) {
      shared[i] = found[i].opened ??= this.#open(found[i].attachment as Share);
    }
    return decodeWith(body, shared, classes) as unknown[];
  }

  readonly #open = (share: Share): object => {
    const opened = openShare(share);
    this.origins.set(opened, share[1]);
    return opened;
  };
}
