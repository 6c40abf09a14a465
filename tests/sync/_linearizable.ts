// Wing and Gong's search for an order of overlapping calls that explains their results.

/** On one key of a map of numbers. `start` and `end` are ticks of a clock that all threads share. */
export interface Call {
  name:
    | "get"
    | "has"
    | "set"
    | "delete"
    | "getOrInsert"
    | "update"
    | "increment";
  argument: number;
  result: unknown;
  start: number;
  end: number;
}

type State = number | undefined;

function apply(state: State, { name, argument }: Call): [State, unknown] {
  switch (name) {
    case "get":
      return [state, state];
    case "has":
      return [state, state !== undefined];
    case "set":
      return [argument, undefined];
    case "delete":
      return [undefined, state !== undefined];
    case "getOrInsert":
      return [state ?? argument, state ?? argument];
    case "update":
      return [argument, state];
    case "increment":
      return [(state ?? 0) + argument, (state ?? 0) + argument];
  }
}

/** Takes each thread's calls in the order that it made them, on a key that starts absent. */
export function isLinearizable(threads: Call[][]): boolean {
  const seen = new Set<string>();
  const pending: [number[], State][] = [[threads.map(() => 0), undefined]];
  while (pending.length > 0) {
    const [done, state] = pending.pop()!;
    const next = threads.map((calls, t) => calls.at(done[t]));
    const firstEnd = Math.min(...next.map((call) => call?.end ?? Infinity));
    if (firstEnd === Infinity) return true;
    next.forEach((call, t) => {
      if (call === undefined || call.start > firstEnd) return;
      const [after, result] = apply(state, call);
      const further = done.with(t, done[t] + 1);
      const id = `${further} ${after}`;
      if (result !== call.result || seen.has(id)) return;
      seen.add(id);
      pending.push([further, after]);
    });
  }
  return false;
}
