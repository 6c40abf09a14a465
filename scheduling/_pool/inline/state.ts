// An inline pool's `this.state`: one `init` before its first task, and one `dispose` after its last.

import { isThenable } from "../../../_internal/check.ts";
import {
  currentClock,
  startTimer,
  type Timer,
} from "../../../_internal/event_loop/timer.ts";
import { runWithoutLocks } from "../../../_internal/lock_context.ts";
import type { Ending } from "../../../_internal/runtime/worker_scope.ts";
import type { Definition } from "../definition.ts";
import {
  describeEnding,
  DISPOSE_MS,
  HURRIED_DISPOSE_MS,
  INIT_GRACE_MS,
  lostError,
  reportEnding,
  RETRY_AFTER_MS,
} from "../endings.ts";
import type { Settings } from "../settings.ts";

export class InlineState {
  value: unknown = undefined;
  #phase: "unopened" | "opening" | "open" | "disposing" | "closed";
  readonly #definition: Definition;
  readonly #settings: Settings;
  readonly #onSettled: (error: (() => Error) | undefined) => void;
  /** Stands for the run of `init` whose outcome is awaited. */
  #attempt: object | undefined;
  #timer: Timer | undefined;
  #failure: { readonly error: () => Error; readonly at: number } | undefined;
  #isHurried = false;
  #onClosed: (() => void) | undefined;

  /** `onSettled` hears how each `open` came out. */
  constructor(
    definition: Definition,
    settings: Settings,
    onSettled: (error: (() => Error) | undefined) => void,
  ) {
    this.#definition = definition;
    this.#settings = settings;
    this.#onSettled = onSettled;
    this.#phase = definition.init === undefined ? "open" : "unopened";
  }

  get isOpen(): boolean {
    return this.#phase === "open";
  }

  /** Runs `init`, unless it is running, has run, or has only just failed. */
  open(): void {
    if (this.#phase !== "unopened") return;
    const failure = this.#failure;
    if (failure && currentClock().now() - failure.at < RETRY_AFTER_MS) {
      return this.#onSettled(failure.error);
    }
    const { data, initTimeout } = this.#settings;
    const attempt = this.#attempt = {};
    this.#phase = "opening";
    this.#setTimer(initTimeout, () => {
      this.#fail({ how: `did not finish init within ${initTimeout} ms` });
    });
    settle(() => this.#definition.init!(data!.open(true)), (value) => {
      if (attempt === this.#attempt) this.#succeed(value);
      else this.#dispose(value, () => {});
    }, (cause) => {
      if (attempt === this.#attempt) {
        this.#fail({ how: "failed in init", cause });
      }
    });
  }

  /** `shutdownNow` was called. */
  hurry(): void {
    if (this.#isHurried) return;
    this.#isHurried = true;
    if (this.#onClosed !== undefined) this.#limitClosing();
  }

  close(onClosed: () => void): void {
    this.#onClosed = onClosed;
    const isOwed = this.#phase !== "unopened" &&
      this.#definition.dispose !== undefined;
    if (!isOwed) return this.#finish();
    if (this.isOpen) this.#phase = "disposing";
    this.#limitClosing();
    if (this.#phase !== "disposing") return;
    this.#dispose(this.value, () => this.#finish());
  }

  #succeed(value: unknown): void {
    this.#timer?.cancel();
    this.value = value;
    this.#phase = "open";
    if (this.#onClosed !== undefined) this.close(this.#onClosed);
    else this.#onSettled(undefined);
  }

  #fail(ending: Ending): void {
    this.#timer?.cancel();
    this.#attempt = undefined;
    this.#phase = "unopened";
    const message = `Cannot start an inline worker as it ${
      describeEnding(ending)
    }`;
    const error = (): Error => lostError(message, ending);
    this.#failure = { error, at: currentClock().now() };
    if (this.#onClosed === undefined) return this.#onSettled(error);
    reportEnding(ending);
    this.#finish();
  }

  #dispose(value: unknown, then: () => void): void {
    settle(() => this.#definition.dispose?.(value), then, (cause) => {
      reportEnding({ how: "failed in dispose", cause });
      then();
    });
  }

  #limitClosing(): void {
    const isDisposing = this.#phase === "disposing";
    const patience = isDisposing ? DISPOSE_MS : INIT_GRACE_MS;
    const ms = this.#isHurried ? HURRIED_DISPOSE_MS : patience;
    this.#setTimer(ms, () => {
      if (isDisposing) {
        reportEnding({ how: `did not finish dispose within ${ms} ms` });
      }
      this.#finish();
    });
  }

  #setTimer(ms: number, callback: () => void): void {
    this.#timer?.cancel();
    this.#timer = startTimer(ms, callback);
  }

  #finish(): void {
    const onClosed = this.#onClosed;
    this.#timer?.cancel();
    this.#attempt = this.#onClosed = this.value = undefined;
    this.#phase = "closed";
    onClosed?.();
  }
}

/** Calls back at once if `hook` is not async, so that `callSync` can go on. */
function settle(
  hook: () => unknown,
  onValue: (value: unknown) => void,
  onError: (error: unknown) => void,
): void {
  let result;
  try {
    result = runWithoutLocks(hook, undefined);
    if (isThenable(result)) {
      return void Promise.resolve(result).then(onValue, onError);
    }
  } catch (error) {
    return onError(error);
  }
  onValue(result);
}
