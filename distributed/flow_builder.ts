import { checkDuration, checkOptions, refusal } from "../_internal/check.ts";
import type { TaskFunctions, TaskSet } from "../scheduling/task_types.ts";
import { checkName } from "./_check.ts";
import {
  attachPlan,
  type Plan,
  planOf,
  type Step,
  type TaskStep,
} from "./_flow/plan.ts";
import { storable, taskStep } from "./_flow/task_step.ts";
import type {
  Flow,
  FlowStage,
  FlowValue,
  StageOptions,
  StageResult,
} from "./flow.ts";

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

/** Not a private field, since a pool warns of those when a task returns a stage. */
const functionsOf = new WeakMap<Stage, TaskFunctions>();

/** FlowStage without its types. */
class Stage {
  constructor(functions: TaskFunctions, plan: Plan) {
    functionsOf.set(this, functions);
    attachPlan(this, plan);
  }

  thenApply(name: string, ...rest: unknown[]): Stage {
    return followWithTask(this, "task", name, rest);
  }

  thenCombine(other: unknown, name: string, ...rest: unknown[]): Stage {
    const plan = requirePlan("combine stages", "other", other);
    return followWithTask(this, "task", name, rest, plan);
  }

  exceptionally(name: string, ...rest: unknown[]): Stage {
    return followWithTask(this, "recover", name, rest);
  }

  handle(name: string, ...rest: unknown[]): Stage {
    return followWithTask(this, "handle", name, rest);
  }

  whenComplete(name: string, ...rest: unknown[]): Stage {
    const cleanUp = planOf(this.handle(name, ...rest))!;
    return follow(this, { kind: "finally" }, cleanUp);
  }

  delay(ms: number): Stage {
    checkDuration("delay a stage", "ms", ms);
    return follow(this, { kind: "delay", ms: storable(ms) });
  }
}

function follow(stage: Stage, step: Step, ...others: Plan[]): Stage {
  const inputs = [planOf(stage)!, ...others];
  return new Stage(functionsOf.get(stage)!, { step, inputs, startAfter: 0 });
}

/** `rest` is the task's arguments and then the options. Either may be left out. */
function followWithTask(
  stage: Stage,
  kind: TaskStep["kind"],
  name: string,
  [first = [], second]: unknown[],
  ...others: Plan[]
): Stage {
  const isOptions = second === undefined && !Array.isArray(first) &&
    ("retry" in Object(first) || "timeout" in Object(first));
  const [args, options] = isOptions ? [[], first] : [first, second];
  const functions = functionsOf.get(stage)!;
  const step = taskStep(functions, kind, name, args, options as StageOptions);
  return follow(stage, step, ...others);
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

  /**
   * Takes the result of `defineTasks`.
   *
   * @throws {TypeError} If it is given anything else.
   */
  // deno-lint-ignore no-explicit-any
  constructor(tasks: TaskSet<F, any>) {
    if (typeof tasks?.functions !== "object" || tasks.functions === null) {
      throw new TypeError(
        refusal("build flows", "tasks must come from defineTasks", tasks),
      );
    }
    this.#functions = tasks.functions;
  }

  /**
   * A stage that runs the task, no sooner than `delay` milliseconds after the stage is stored.
   *
   * @throws {TypeError} If there is no such task, or an argument cannot be stored.
   * @throws {RangeError} If the arguments are too large, or an option is out of range.
   */
  task<K extends keyof F & string>(
    name: K,
    args: Parameters<F[K]>,
    options?: StageOptions & { delay?: number },
  ): FlowStage<StageResult<F[K]>, F> {
    checkOptions("add a stage", options);
    const { delay = 0 } = options ?? {};
    checkDuration("add a stage", "delay", delay);
    const step = taskStep(this.#functions, "task", name, args, options);
    return this.#stage(step, [], delay);
  }

  /**
   * A stage that someone outside completes, with {@linkcode FlowClient.complete}. It holds no
   * runner while it waits. It fails with `TimeoutError` once it has been stored for `timeout`
   * milliseconds. A flow may use each name once.
   *
   * @throws {TypeError} If `name` is not a string.
   * @throws {RangeError} If `name` is empty or too long, or `timeout` is negative.
   */
  external<T = unknown>(
    name: string,
    options?: { timeout?: number },
  ): FlowStage<T, F> {
    const action = "add an external stage";
    checkName(action, "name", name);
    checkOptions(action, options);
    const { timeout = Infinity } = options ?? {};
    checkDuration(action, "timeout", timeout);
    const step: Step = timeout === Infinity
      ? { kind: "external", name }
      : { kind: "external", name, timeout };
    return this.#stage(step, [], timeout);
  }

  /**
   * Every input's value. Waits for all of them; the first failed input's error wins.
   *
   * @throws {TypeError} If an input is not a flow.
   */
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
   *
   * @throws {TypeError} If an input is not a flow.
   */
  anySuccessful<Input extends Flow<unknown>>(
    inputs: Iterable<Input>,
  ): FlowStage<FlowValue<Input>, F> {
    return this.#stage({ kind: "any" }, requirePlans("race stages", inputs));
  }

  /**
   * The first outcome, success or failure. The other inputs go on until the whole flow ends.
   *
   * @throws {TypeError} If an input is not a flow.
   * @throws {RangeError} If there is no input, as the stage would never end.
   */
  anyOf<Input extends Flow<unknown>>(
    inputs: Iterable<Input>,
  ): FlowStage<FlowValue<Input>, F> {
    const plans = requirePlans("race stages", inputs);
    if (plans.length === 0) {
      throw new RangeError(
        refusal("race stages", "there must be 1 or more", plans.length),
      );
    }
    return this.#stage({ kind: "race" }, plans);
  }

  #stage<T>(step: Step, inputs: Plan[], startAfter = 0): FlowStage<T, F> {
    const stage = new Stage(this.#functions, { step, inputs, startAfter });
    return stage as unknown as FlowStage<T, F>;
  }
}
