// Release 0.1.0, to run beside today's code. source.tar.gz is the output of
//
//   git archive --format=tar.gz -9 768c1fa mod.ts _internal distributed futures scheduling sync

import { fileURLToPath, pathToFileURL } from "node:url";
import type * as Distributed from "../../../distributed/mod.ts";
import type * as Main from "../../../mod.ts";
import { run, scratch } from "../../_support/project.ts";

export type Library = typeof Main & typeof Distributed;

export async function importRelease(): Promise<Library> {
  using folder = scratch();
  const archive = fileURLToPath(new URL("source.tar.gz", import.meta.url));
  await run("tar", ["-xzf", archive, "-C", folder.path]);
  const url = pathToFileURL(folder.path);
  return {
    ...await import(`${url}/mod.ts`),
    ...await import(`${url}/distributed/mod.ts`),
  };
}

/** The same tasks, for either release. They run only on an inline pool. */
export function tasksFor({ defineTasks, FlowBuilder }: Library) {
  const tasks = defineTasks(import.meta.url, {
    echo: (value: unknown) => value,
    add: (a: number, b: number) => a + b,
    sum: (values: number[]) => values.reduce((a, b) => a + b, 0),
    fail(message: string): number {
      throw Object.assign(new RangeError(message), { code: 402 });
    },
    describe: (error: Error) => `${error.name}: ${error.message}`,
    /** Pauses for a minute at `pauseAt`. */
    countTo(
      limit: number,
      pauseAt: number,
      n: number,
    ): number | Distributed.Flow<number> {
      if (n === limit) return n;
      const delay = n === pauseAt ? 60_000 : 0;
      return flow.task("countTo", [limit, pauseAt, n + 1], { delay });
    },
  });
  const flow = new FlowBuilder(tasks);
  return { tasks, flow };
}

export const RICH_VALUE = {
  date: new Date(5),
  map: new Map([["\0", 2n ** 70n]]),
  bytes: Uint8Array.of(0, 255),
  odd: [undefined, -0, NaN, "\ud800"],
};
