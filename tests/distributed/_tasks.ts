import { type Flow, FlowBuilder } from "../../distributed/mod.ts";
import { defineTasks } from "../../scheduling/mod.ts";

/** What the tasks of an inline pool have done, and the gates that they wait at. */
export const seen = {
  runs: [] as { label: string; id: string; at: number }[],
  aborted: [] as string[],
  gates: new Map<string, () => void>(),
};

export const runsOf = (label: string) =>
  seen.runs.filter((run) => run.label === label);

const tasks = defineTasks(import.meta.url, {
  echo: (value: unknown) => value,
  add: (a: number, b: number) => a + b,
  sum: (values: number[]) => values.reduce((a, b) => a + b, 0),
  list: (...values: unknown[]) => values,
  describe: (error: Error, prefix = "") =>
    `${prefix}${error.name}: ${error.message}`,
  bytes: (length: number) => new Uint8Array(length),
  exit: () => self.close(),
  fail(message: string): number {
    throw Object.assign(new Error(message), {
      name: "PaymentError",
      code: 402,
    });
  },
  note(label: string) {
    seen.runs.push({ label, id: this.id!, at: Date.now() });
    return label;
  },
  /** Waits until the test opens its gate, or its signal aborts. */
  async gate(label: string) {
    seen.runs.push({ label, id: this.id!, at: Date.now() });
    await new Promise<void>((resolve) => {
      seen.gates.set(label, resolve);
      this.signal.addEventListener("abort", () => {
        seen.aborted.push(label);
        resolve();
      });
    });
    seen.gates.delete(label);
    return label;
  },
  countTo(limit: number, n = 0): number | Flow<number> {
    return n === limit ? n : flow.task("countTo", [limit, n + 1]);
  },
  /** The same loop, in stages that count their own attempts. */
  countWithRetry(limit: number, n = 0): number | Flow<number> {
    if (n === limit) return n;
    return flow.task("countWithRetry", [limit, n + 1], {
      retry: { attempts: 2 },
    });
  },
  fibonacci(n: number): number | Flow<number> {
    if (n < 2) return n;
    return flow.task("fibonacci", [n - 1])
      .thenCombine(flow.task("fibonacci", [n - 2]), "add");
  },
  retry(error: Error, left: number): string | Flow<string | number> {
    if (left === 0) return `gave up on ${error.message}`;
    return flow.task("fail", [`try ${left}`], { delay: 10 })
      .exceptionally("retry", [left - 1]);
  },
  failLater: (message: string): Flow<number> => flow.task("fail", [message]),
  gateLater: (label: string): Flow<string> => flow.task("gate", [label]),
  hedge: (slow: string): Flow<string> =>
    flow.anySuccessful([
      flow.task("gate", [slow]),
      flow.task("note", ["fast"]),
    ]),
  rethrow(error: Error): never {
    throw error;
  },
  chain(length: number): Flow<number> {
    let stage = flow.task("add", [0, 0], { delay: 600_000 });
    for (let i = 1; i < length; i++) stage = stage.thenApply("add", [1]);
    return stage;
  },
  /** Throws until it has run `times` times. */
  flaky(label: string, times: number) {
    seen.runs.push({ label, id: this.id!, at: Date.now() });
    const count = runsOf(label).length;
    if (count < times) throw new Error(`attempt ${count}`);
    return count;
  },
  report: (value: unknown, error?: Error & { code?: number }, tag = "") =>
    `${tag}${value} ${error?.name} ${error?.code}`,
  cleanUp(_value: unknown, _error: unknown, fails: boolean): Flow<number> {
    return fails ? flow.task("fail", ["cleaning"]) : flow.task("add", [0, 0]);
  },
  ask: (_: unknown, name: string): Flow<unknown> => flow.external(name),
  /** A loop in which each turn fans out, and leaves a race's loser behind. */
  spin(_previous: unknown, left: number): Flow<unknown> {
    if (left === 0) return flow.external("end");
    return flow.anyOf([
      flow.external(`signal ${left}`).thenApply("echo"),
      flow.task("countTo", [1]),
    ]).thenApply("spin", [left - 1]);
  },
  /** A loop that leaves losers behind. Only those of the turn `lasting` can run with no completion. */
  outlive(_previous: unknown, left: number, lasting: number): Flow<unknown> {
    if (left === -3) return flow.external("never");
    if (left === 0) return flow.external("end").thenApply("outlive", [-1, 0]);
    const hour = { timeout: 3_600_000 };
    const later = flow.task("echo", [1], { delay: 3_600_000 });
    const shared = flow.external("shared");
    const losers: Flow<unknown>[] = left === lasting
      ? [
        flow.external("timed", hour).exceptionally("noteAs", ["timed out"]),
        flow.anyOf([shared, later]).thenApply("noteAs", ["anyOf"]),
        shared.thenApply("noteAs", ["sibling"]),
        flow.anySuccessful([flow.external("unheard"), later])
          .thenApply("noteAs", ["anySuccessful"]),
      ]
      : [
        flow.anyOf([flow.external(`a ${left}`), flow.external(`b ${left}`)])
          .thenApply("echo"),
        flow.external(`c ${left}`, hour).thenApply("echo"),
      ];
    return flow.anyOf([...losers, flow.task("echo", [1])])
      .thenApply("outlive", [left - 1, lasting]);
  },
  noteAs(_input: unknown, label: string) {
    seen.runs.push({ label, id: this.id!, at: Date.now() });
  },
  url: () => ({ link: new URL("https://example.com/a") }),
  nest: (): unknown[] => [flow.task("echo", [1])],
});

export const flow = new FlowBuilder(tasks);
export default tasks;
