// All that a simulation changes on its thread, and the undoing of it.
//
// The async context tells the code of a run from any other, so a server or a test's deadline beside
// it keeps real time. Where there is no async context, all code counts as the run's.

import { Turns } from "../_internal/event_loop/turns.ts";
import { builtinModule } from "../_internal/runtime/platform.ts";
import { catchRejections } from "../_internal/runtime/rejections.ts";
import { setSimulatorFinder, type Simulator } from "../_internal/simulator.ts";
import { Globals, type World } from "./_globals.ts";

type Guest = Simulator & World;

interface Storage<T> {
  getStore(): T | undefined;
  run(store: T, fn: () => void): void;
  disable?(): void;
}

/** The async context of a test's body, or of one task of an executor. */
interface Origin {
  readonly guest: Guest;
}

export class Sandbox {
  /** The run in progress. */
  guest: Guest | undefined;
  onRejection: ((reason: unknown) => void) | undefined = undefined;
  readonly #storage: Storage<Origin> | undefined;
  readonly #globals = new Globals(() => this.#find());
  readonly #turns = new Turns(() => this.#onTurn!());
  #onTurn: (() => void) | undefined = undefined;
  readonly #stopCatching = catchRejections((reason) =>
    this.onRejection!(reason)
  );

  constructor() {
    const Storage = builtinModule<
      { AsyncLocalStorage?: new () => Storage<Origin> }
    >("node:async_hooks")?.AsyncLocalStorage;
    this.#storage = Storage && new Storage();
  }

  open(): void {
    setSimulatorFinder(() => this.#find());
    this.#globals.install();
  }

  close(): void {
    setSimulatorFinder(undefined);
    this.#globals.restore();
    this.#stopCatching();
    this.#turns.cancel();
    this.#storage?.disable?.();
  }

  /** That of the running code. */
  get origin(): object {
    return this.#storage?.getStore() ?? this;
  }

  /** Makes an origin for the present guest. */
  newOrigin(): object {
    return this.#storage ? { guest: this.guest } : this;
  }

  enter(origin: object, fn: () => void): void {
    if (this.#storage) this.#storage.run(origin as Origin, fn);
    else fn();
  }

  /** Resolves once every microtask has run. */
  turn(): Promise<void> {
    return new Promise((resolve) => {
      this.#onTurn = resolve;
      this.#turns.request();
    });
  }

  #find(): Guest | undefined {
    const { guest } = this;
    const isInside = this.#storage === undefined ||
      this.#storage.getStore()?.guest === guest;
    return isInside ? guest : undefined;
  }
}
