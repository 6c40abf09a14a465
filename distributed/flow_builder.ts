import { checkDuration, checkOptions, refusal } from "../_internal/check.ts";
import type { TaskFunctions, TaskSet } from "../scheduling/task_types.ts";
import { encode } from "./_flow/value/encode.ts";
import { attachPlan, type Plan, planOf, type Step } from "./_flow/plan.ts";
import type { Flow, FlowStage, FlowValue, StageResult } from "./flow.ts";

function requirePlan(action: string, name: string, flow: unknown): Plan {
  const plan = planOf(flow);
  if (plan !== undefined) return plan;
  throw new TypeError(refusal(action, `${name} must be a Flow`, flow));
}

function requirePlans(action: string, inputs: Iterable<unknown>): Plan[] {
  if (typeof inputs?.[Symbol.iterator] !== "function") {
    throw new TypeError(refusal(action, "inputs must be iterable", inputs));
  }
  return Array.from(inputs, (flow) => requirePlan(action, "each input", flow));
}

/** The arguments are copied here, so that a bad one fails the call that gave it. */
function taskStep(
  functions: TaskFunctions,
  kind: "task" | "recover",
  task: string,
  args: unknown,
): Step {
  const action = "add a stage";
  if (typeof task !== "string" || !Object.hasOwn(functions, task)) {
    throw new TypeError(refusal(action, "name must be a task's name", task));
  }
  if (!Array.isArray(args)) {
    throw new TypeError(refusal(action, "args must be an array", args));
  }
  return { kind, task, args: encode(`the arguments of "${task}"`, args) };
}

/** FlowStage without its types. */
class Stage {
  readonly #functions: TaskFunctions;
  readonly #plan: Plan;

  constructor(
    functions: TaskFunctions,
    step: Step,
    inputs: Plan[],
    startAfter = 0,
  ) {
    this.#functions = functions;
    this.#plan = { step, inputs, startAfter };
    attachPlan(this, this.#plan);
  }

  thenApply(name: string, args: unknown = []): Stage {
    return this.#followWith(taskStep(this.#functions, "task", name, args));
  }

  thenCombine(other: unknown, name: string, args: unknown = []): Stage {
    return this.#followWith(
      taskStep(this.#functions, "task", name, args),
      requirePlan("combine stages", "other", other),
    );
  }

  exceptionally(name: string, args: unknown = []): Stage {
    return this.#followWith(taskStep(this.#functions, "recover", name, args));
  }

  delay(ms: number): Stage {
    checkDuration("delay a stage", "ms", ms);
    // JSON has no Infinity.
    return this.#followWith({
      kind: "delay",
      ms: Math.min(ms, Number.MAX_VALUE),
    });
  }

  #followWith(step: Step, ...others: Plan[]): Stage {
    return new Stage(this.#functions, step, [this.#plan, ...others]);
  }
}

/**
 * Describes flows over the tasks of one `defineTasks` module. It needs no database, so a task can
 * use it to return further work, whose result becomes the task's own.
 *
 * @example Usage
 * ```ts
 * import { defineTasks } from "@latchwork/concurrent";
 * import { type Flow, FlowBuilder } from "@latchwork/concurrent/distributed";
 *
 * const tasks = defineTasks(import.meta.url, {
 *   square: (n: number) => n * n,
 *   sum: (values: number[]) => values.reduce((a, b) => a + b, 0),
 *   sumOfSquares(values: number[]): Flow<number> {
 *     return flow.allOf(values.map((n) => flow.task("square", [n]))).thenApply("sum");
 *   },
 * });
 * const flow = new FlowBuilder(tasks);
 * export default tasks;
 * ```
 */
export class FlowBuilder<F extends TaskFunctions> {
  readonly #functions: TaskFunctions;

  /** Takes the result of `defineTasks`. */
  constructor(tasks: TaskSet<F>) {
    if (typeof tasks?.functions !== "object" || tasks.functions === null) {
      throw new TypeError(
        refusal("build flows", "tasks must come from defineTasks", tasks),
      );
    }
    this.#functions = tasks.functions;
  }

  /** A stage that runs the task, no sooner than `delay` milliseconds after the flow is stored. */
  task<K extends keyof F & string>(
    name: K,
    args: Parameters<F[K]>,
    options?: { delay?: number },
  ): FlowStage<StageResult<F[K]>, F> {
    checkOptions("add a stage", options);
    const { delay = 0 } = options ?? {};
    checkDuration("add a stage", "delay", delay);
    const step = taskStep(this.#functions, "task", name, args);
    return this.#stage(step, [], delay);
  }

  /** Every input's value. Waits for all of them; the first failed input's error wins. */
  allOf<const Inputs extends readonly Flow<unknown>[]>(
    inputs: Inputs,
  ): FlowStage<{ -readonly [I in keyof Inputs]: FlowValue<Inputs[I]> }, F>;
  /** The same, over any iterable. */
  allOf<T>(inputs: Iterable<Flow<T>>): FlowStage<T[], F>;
  allOf(inputs: Iterable<Flow<unknown>>): unknown {
    return this.#stage({ kind: "all" }, requirePlans("join stages", inputs));
  }

  /**
   * The first success; an `AggregateError` of every error, in input order, if there is none. The
   * other inputs go on until the whole flow ends.
   */
  anySuccessful<Input extends Flow<unknown>>(
    inputs: Iterable<Input>,
  ): FlowStage<FlowValue<Input>, F> {
    return this.#stage({ kind: "any" }, requirePlans("race stages", inputs));
  }

  #stage<T>(step: Step, inputs: Plan[], startAfter?: number): FlowStage<T, F> {
    const stage = new Stage(this.#functions, step, inputs, startAfter);
    return stage as unknown as FlowStage<T, F>;
  }
}
