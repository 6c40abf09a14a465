// LISTEN, on a connection that is open only while something here waits for other processes.

import { startTimer, type Timer } from "../../../_internal/event_loop/timer.ts";
import { SECOND } from "../../_wait.ts";
import { CHANNEL } from "./statements.ts";

/** What a pg-boss database may have besides `executeSql`. */
export interface ListeningDb {
  readonly config?: { readonly useListenNotify?: boolean };
  listen?(
    channel: string,
    onNotification: (payload: string) => void,
    onConnect: () => void,
  ): Promise<{ close(): Promise<void> }>;
}

export interface NotificationHandlers {
  onNotification(payload: string): void;
  /** Whatever was sent before now has been missed. */
  onConnect(): void;
  onError(error: unknown): void;
}

/** Spares a caller who waits for one flow after another a new connection for each. */
const LINGER_MS = 2 * SECOND;
const RETRY_MS = 30 * SECOND;

export class Notifications {
  readonly #db: Required<Pick<ListeningDb, "listen">>;
  readonly #handlers: NotificationHandlers;
  #holders = 0;
  #connection: { close(): Promise<void> } | undefined;
  /** Openings and closings take turns. */
  #changes = Promise.resolve();
  #linger: Timer | undefined;
  #retry: Timer | undefined;

  constructor(db: ListeningDb, handlers: NotificationHandlers) {
    this.#db = db as Required<ListeningDb>;
    this.#handlers = handlers;
  }

  /** Keeps the connection open until the returned function is called, and a little longer. */
  hold(): () => void {
    this.#linger?.cancel();
    if (this.#holders++ === 0) this.#update();
    return () => {
      if (--this.#holders > 0) return;
      this.#linger = startTimer(LINGER_MS, () => this.closeIfUnused());
    };
  }

  closeIfUnused(): Promise<void> {
    if (this.#holders > 0) return Promise.resolve();
    this.#linger?.cancel();
    return this.#update();
  }

  #update(): Promise<void> {
    const { onNotification, onConnect, onError } = this.#handlers;
    return this.#changes = this.#changes.then(async () => {
      this.#retry?.cancel();
      const connection = this.#connection;
      try {
        if (this.#holders === 0) {
          this.#connection = undefined;
          await connection?.close();
        } else if (connection === undefined) {
          this.#connection = await this.#db
            .listen(CHANNEL, onNotification, onConnect);
        }
      } catch (error) {
        onError(error);
        if (this.#holders === 0) return;
        this.#retry = startTimer(RETRY_MS, () => this.#update());
      }
    });
  }
}
