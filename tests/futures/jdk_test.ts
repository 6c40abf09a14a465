// Replays what the JDK's CompletableFuture did with random programs.
//
// `java tests/futures/jdk/Oracle.java 1 300` printed jdk/programs.jsonl. To replay other output,
// name its file in JDK_PROGRAMS.
import { setImmediate } from "node:timers";
import { assertEquals, assertGreater } from "@std/assert";
import {
  CancellationError,
  CompletableFuture,
  type Executor,
} from "../../futures/mod.ts";
import { TaskPool } from "../../scheduling/mod.ts";
import { test } from "../_support/deadline.ts";

type Future = CompletableFuture<unknown>;

interface Step {
  op: string;
  a: number;
  b?: number;
  throws?: boolean;
  returns?: boolean;
  states: string;
}

interface Program {
  steps: Step[];
  outcomes: string[];
  calls: Record<number, string>;
}

const programs: Program[] = Deno.readTextFileSync(
  Deno.env.get("JDK_PROGRAMS") ??
    new URL("jdk/programs.jsonl", import.meta.url),
).trim().split("\n").map((line) => JSON.parse(line));

function show(value: unknown) {
  if (value instanceof CancellationError) return "cancel";
  if (value instanceof Error) return value.message;
  return typeof value === "string" ? value : "none";
}

function stateOf(future: Future) {
  if (!future.isDone) return "p";
  if (future.isCancelled) return "c";
  return future.isCompletedExceptionally ? "f" : "v";
}

function outcomeOf(future: Future) {
  try {
    return show(future.getNow("pending"));
  } catch (error) {
    return show(error);
  }
}

class Replay {
  readonly futures: Future[] = [];
  readonly calls: Record<number, string> = {};

  constructor(readonly suffix: string, readonly executor?: Executor) {}

  /** Gives what the step returned, if it acts on a future. */
  step(step: Step) {
    const { op, a } = step;
    const future = this.futures[a];
    if (op === "complete") return future.complete(`v${a}`);
    if (op === "cancel") return future.cancel();
    if (op === "completeExceptionally") {
      return future.completeExceptionally(new Error(`e${a}`));
    }
    const made = this.make(step, this.futures.length);
    made.catch(() => {});
    this.futures.push(made);
  }

  make({ op, a, b, throws }: Step, n: number): Future {
    const [x, y] = [this.futures[a], this.futures[b!]];
    switch (op) {
      case "new":
        return new CompletableFuture();
      case "completedFuture":
        return CompletableFuture.completedFuture<unknown>(`v${n}`);
      case "failedFuture":
        return CompletableFuture.failedFuture(new Error(`e${n}`));
      case "copy":
        return x.copy();
      case "allOf":
        return CompletableFuture.allOf([x, y]);
      case "anyOf":
        return CompletableFuture.anyOf([x, y]);
    }
    const composes = op.endsWith("Compose");
    const callback = (...args: unknown[]) => {
      assertEquals(this.calls[n], undefined);
      this.calls[n] = args.map(show).join();
      if (throws) throw new Error(`e${n}`);
      return composes ? y : `v${n}`;
    };
    const args = b === undefined || composes ? [callback] : [y, callback];
    return Reflect.get(x, op + this.suffix).call(x, ...args, this.executor);
  }
}

/** No program has more than 12 stages, and none takes more than one turn. */
async function letCallbacksFinish() {
  for (let i = 0; i < 14; i++) await new Promise((go) => setImmediate(go));
}

const FORMS = {
  "plain stages": () => new Replay(""),
  "…Async twins": () => new Replay("Async"),
  "…Async twins on a TaskPool of one": () =>
    new Replay("Async", new TaskPool({ concurrency: 1 })),
};

for (const [form, newReplay] of Object.entries(FORMS)) {
  test(`CompletableFuture agrees with the JDK through ${form}`, async () => {
    assertGreater(programs.length, 100);
    const replays = programs.map(newReplay);
    const longest = Math.max(...programs.map(({ steps }) => steps.length));
    for (let i = 0; i < longest; i++) {
      const returned = programs.map(({ steps }, p) =>
        steps[i] && replays[p].step(steps[i])
      );
      await letCallbacksFinish();
      programs.forEach(({ steps }, p) => {
        if (i >= steps.length) return;
        assertEquals(
          [returned[p], replays[p].futures.map(stateOf).join("")],
          [steps[i].returns, steps[i].states],
          `Line ${p + 1}, step ${i}`,
        );
      });
    }
    programs.forEach(({ outcomes, calls }, p) => {
      assertEquals(
        replays[p].futures.map(outcomeOf),
        outcomes,
        `Line ${p + 1}`,
      );
      assertEquals(replays[p].calls, calls, `Line ${p + 1}`);
    });
  });
}
