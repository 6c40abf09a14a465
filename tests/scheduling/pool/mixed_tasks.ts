import { defineTasks, type TaskContext } from "../../../mod.ts";

export const BODIES = ["return", "throw", "sleep", "listen"] as const;

let kept: Int32Array | undefined;

export default defineTasks(import.meta.url, {
  keep: (marks: Int32Array) => void (kept = marks),

  /** Counts its start and its end in `marks`, if this worker has been given them. */
  async run(
    this: TaskContext,
    body: typeof BODIES[number] | "crash",
    index: number,
    marks = kept,
  ) {
    kept = marks;
    if (marks) Atomics.add(marks, 2 * index, 1);
    try {
      if (body === "crash") close();
      if (body === "throw") throw new RangeError(`${index}`);
      if (body === "return") return index;
      await new Promise((resolve) => {
        const timer = setTimeout(resolve, body === "sleep" ? 2 : 8);
        if (body === "listen") {
          this.signal.onabort = () => resolve(clearTimeout(timer));
        }
      });
      return index;
    } finally {
      if (marks) Atomics.add(marks, 2 * index + 1, 1);
    }
  },
});
