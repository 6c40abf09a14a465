// Only compiled. Release 0.1.0 compiles all of this too.
// deno-lint-ignore-file no-explicit-any no-unused-vars

import {
  CompletableFuture,
  CompletionService,
  defineTasks,
  type Executor,
  type ExecutorService,
  type Lock,
  type MapOptions,
  ReentrantLock,
  ScheduledExecutor,
  type StreamOptions,
  type SubmitOptions,
  type Task,
  type TaskContext,
  type TaskFunctions,
  type TaskItem,
  TaskPool,
  type TaskResult,
  type TaskSet,
  type TaskSignal,
  type WaitOptions,
  WorkerPool,
  type WorkerPoolOptions,
  type WorkerSubmitOptions,
} from "../../../mod.ts";
import {
  FlowBuilder,
  FlowClient,
  FlowRunner,
  type FlowStage,
  type PartlyApplied,
  type PgBossClient,
  PostgresLeaseStore,
  type StageArgs,
} from "../../../distributed/mod.ts";

declare function given<T>(): T;

const functions = {
  add: (a: number, b: number) => a + b,
  double: (n: number) => 2 * n,
  own(this: TaskContext, n: number) {
    this.throwIfCancelled();
    return n;
  },
  *count(to: number) {
    yield to;
  },
};
type Tasks = typeof functions;
const tasks: TaskSet<Tasks> = defineTasks<Tasks>(import.meta.url, functions);
const options: WorkerPoolOptions = { size: 2 };
const pool = new WorkerPool<Tasks>(tasks, options);

export function typeArguments(mapOptions: MapOptions) {
  pool.submit<"add">("add", [1, 2]) satisfies PromiseLike<number>;
  pool.broadcast<"add">("add", [1, 2], given<SubmitOptions>());
  pool.stream<"count">("count", [1]) satisfies AsyncIterable<number>;
  pool.map<"double">("double", [1], mapOptions) satisfies AsyncIterable<number>;
  pool.map("double", [1], { ...mapOptions }) satisfies AsyncIterable<number>;
  pool.map("double", [1], given<Partial<MapOptions> | undefined>());
  pool.map("double", [1], given<any>()) satisfies AsyncIterable<number>;
  const add = pool.submit<"add">;
  add("add", [1, 2]) satisfies PromiseLike<number>;
}

export function derivedTypes() {
  const call: Parameters<typeof pool.submit> = ["add", [1, 2]];
  pool.submit(...call);
  const one: Parameters<typeof pool.submit<"add">>[1] = [1, 2];
  one[0] satisfies number;
  const stream: Parameters<typeof pool.stream> = ["count", [1], { buffer: 1 }];
  pool.stream(...stream);
  const map: Parameters<typeof pool.map> = ["double", [1], { buffer: 1 }];
  pool.map(...map);
  pool.map("double", [1], map[2]) satisfies AsyncIterable<number>;
  given<ReturnType<typeof pool.map<"double">>>() satisfies AsyncIterable<
    number
  >;
  given<ReturnType<typeof pool.map>>() satisfies AsyncIterable<
    TaskResult<Tasks, keyof Tasks>
  >;
  const made: ConstructorParameters<typeof WorkerPool<Tasks>> = [tasks, {}];
  new WorkerPool(...made) satisfies WorkerPool<Tasks>;
  const size: NonNullable<ConstructorParameters<typeof WorkerPool>[1]> = {};
  new WorkerPool(tasks, size);
  given<InstanceType<typeof WorkerPool<Tasks>>>() satisfies typeof pool;
  given<ReturnType<typeof defineTasks<Tasks>>>() satisfies TaskSet<Tasks>;
  new WorkerPool(given<ReturnType<typeof defineTasks>>());
  const anyPool: InstanceType<typeof WorkerPool> = given<
    WorkerPool<TaskFunctions>
  >();
  pool.submit.bind(pool)("add", [1, 2]);
  pool.map.bind(pool)("double", [1]) satisfies AsyncIterable<number>;
  pool.submit.call(pool, "add", [1, 2]);
  type Of<P> = P extends WorkerPool<infer F> ? F : never;
  given<Of<typeof pool>>() satisfies Tasks;
  type In<T> = T extends TaskSet<infer F> ? F : never;
  given<In<typeof tasks>>() satisfies Tasks;
}

export function widerTypes() {
  tasks satisfies TaskSet<TaskFunctions>;
  pool satisfies WorkerPool<any>;
  pool satisfies ExecutorService;
  pool satisfies WorkerPool<TaskFunctions>;
  pool satisfies WorkerPool<Pick<Tasks, "add">>;
  new WorkerPool(given<any>(), { size: 1 }).submit("x", [1]);
  new WorkerPool(defineTasks(import.meta.url, given<any>())).submit("x", []);
}

export function anyPool<F extends TaskFunctions, K extends keyof F>(
  tasks: TaskSet<F>,
  name: K,
  items: Parameters<F[K]>[0][],
  options?: MapOptions,
): AsyncIterable<TaskResult<F, K>> {
  return new WorkerPool(tasks, given<WorkerPoolOptions>())
    .map(name, items, options);
}

export function anyTaskSet<T extends TaskSet<TaskFunctions>>(tasks: T) {
  return new WorkerPool(tasks);
}

export class LoggedPool<F extends TaskFunctions> extends WorkerPool<F> {
  constructor(tasks: TaskSet<F>, options?: WorkerPoolOptions) {
    super(tasks, { size: 1, ...options });
  }
  override submit<K extends keyof F>(
    name: K,
    args: Parameters<F[K]>,
    options?: WorkerSubmitOptions,
  ): CompletableFuture<TaskResult<F, K>> {
    return super.submit(name, args, options);
  }
  override map<K extends keyof F>(
    name: K,
    items: Iterable<Parameters<F[K]>[0]> | AsyncIterable<Parameters<F[K]>[0]>,
    options?: MapOptions,
  ): AsyncIterableIterator<TaskResult<F, K>> {
    return super.map(name, items, options);
  }
  override stream<K extends keyof F>(
    name: K,
    args: Parameters<F[K]>,
    options?: StreamOptions,
  ): AsyncIterableIterator<TaskItem<F, K>> {
    return super.stream(name, args, options);
  }
  override broadcast<K extends keyof F>(
    name: K,
    args: Parameters<F[K]>,
    options?: SubmitOptions,
  ): CompletableFuture<TaskResult<F, K>[]> {
    return super.broadcast(name, args, options);
  }
}

export class OwnPool extends WorkerPool<Tasks> {
  override submit<K extends keyof Tasks>(name: K, args: Parameters<Tasks[K]>) {
    return super.submit(name, args);
  }
  override map<K extends keyof Tasks>(
    name: K,
    items: Iterable<Parameters<Tasks[K]>[0]>,
    options?: MapOptions,
  ) {
    return super.map(name, items, options);
  }
}

export const fake: Pick<WorkerPool<Tasks>, "submit" | "map"> = {
  submit: (name, args) => given<CompletableFuture<any>>(),
  map: <K extends keyof Tasks>(name: K) =>
    given<AsyncIterableIterator<TaskResult<Tasks, K>>>(),
};

export const untypedFake: Pick<WorkerPool<Tasks>, "map"> = {
  map: (name, items, options) => given<AsyncIterableIterator<any>>(),
};

export const facade: {
  map<K extends keyof Tasks>(
    name: K,
    items: Iterable<Parameters<Tasks[K]>[0]>,
    options?: MapOptions,
  ): AsyncIterable<TaskResult<Tasks, K>>;
} = pool;

export class LoggedTaskPool extends TaskPool {
  override submit<T>(task: Task<T>, options?: SubmitOptions) {
    return super.submit(task, options);
  }
}

export class LoggedScheduler extends ScheduledExecutor {
  override schedule<T>(
    task: Task<T>,
    delay: number,
    options?: { signal?: AbortSignal },
  ) {
    return super.schedule(task, delay, options);
  }
}

export class LoggedService<T> extends CompletionService<T> {
  override submit(task: Task<T>) {
    return super.submit(task);
  }
}

export class LoggedFuture<T> extends CompletableFuture<T> {
  static override delay(ms: number) {
    return super.delay(ms);
  }
  override completeAsync(task: Task<T>, executor?: Executor) {
    return super.completeAsync(task, executor);
  }
}

export class DirectExecutor implements Executor {
  submit<T>(task: Task<T>, options?: { signal?: AbortSignal }) {
    return CompletableFuture.supplyAsync(task);
  }
}

export class OwnService implements ExecutorService {
  isShutdown = false;
  isTerminated = false;
  stats = pool.stats;
  reserve = (options?: WaitOptions) => pool.reserve(options);
  shutdown() {}
  shutdownNow() {}
  async awaitTermination() {}
  async [Symbol.asyncDispose]() {}
}

export class LoggedLock implements Lock {
  #inner = new ReentrantLock();
  lock = this.#inner.lock.bind(this.#inner);
  lockSync = this.#inner.lockSync.bind(this.#inner);
  tryLock = this.#inner.tryLock.bind(this.#inner);
  withLock = this.#inner.withLock.bind(this.#inner);
  withLockSync = this.#inner.withLockSync.bind(this.#inner);
}

export class FakeContext implements TaskContext {
  signal = new AbortController().signal as TaskSignal;
  id = undefined;
  throwIfCancelled() {}
  transfer<T>(result: T) {
    return result;
  }
}

export function unitTests() {
  const context: TaskContext = {
    signal: given<TaskSignal>(),
    id: undefined,
    throwIfCancelled() {},
    transfer: (result) => result,
  };
  tasks.functions.own.call(context, 1);
  const { functions } = defineTasks(import.meta.url, {
    id() {
      return tasks.functions.own.call(this, 1);
    },
  });
  functions.id.call(context);
  functions.id();
}

export function asCallbacks(service: CompletionService<number>) {
  [1, 2].map(CompletableFuture.delay);
  [[Promise.resolve(1)]].map(CompletableFuture.allOf);
  [() => 1].map(service.submit, service);
  [() => 1].map(service.submit.bind(service));
}

export function flows<F extends TaskFunctions, K extends keyof F & string>(
  boss: PgBossClient,
  stage: FlowStage<number, F>,
  name: K,
  args: StageArgs<PartlyApplied<F[K], number>>,
) {
  new FlowRunner(new FlowClient<Tasks>(boss, tasks), pool);
  new FlowBuilder<Tasks>(tasks).task("add", [1, 2], { delay: 1 })
    .thenApply<"add">("add", [1]);
  given<
    ConstructorParameters<typeof FlowBuilder<Tasks>>[0]
  >() satisfies TaskSet<Tasks>;
  new PostgresLeaseStore({
    query: (text, values) => Promise.resolve({ rows: [{ text, values }] }),
  });
  return stage.thenApply(name, ...args);
}
