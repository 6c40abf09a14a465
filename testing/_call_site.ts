// Where the code under test called the library. A stack is read only for a report.

const FRAMES = 24;
const LIBRARY =
  /^(?:_internal|futures|sync|scheduling|distributed|diagnostics|testing)\//;
/** The function's name, if any, then the file and the line. V8 writes `at f (file)`, and others `f@file`. */
const FRAME = /^(?:\s*at (?:async )?(?:(.*?) \()?|(.*?)@)(.*):(\d+):\d+\)?$/;

export interface Place {
  /** The user's file and line. */
  readonly at?: string;
  /** The library's function that was called there. */
  readonly callee?: string;
}

export class CallSite {
  readonly #error: Error;

  constructor() {
    const errors = Error as { stackTraceLimit?: number };
    const limit = errors.stackTraceLimit;
    const isLimited = limit !== undefined;
    if (isLimited) Reflect.set(errors, "stackTraceLimit", FRAMES);
    this.#error = new Error();
    if (isLimited) Reflect.set(errors, "stackTraceLimit", limit);
  }

  read(): Place {
    const frames = (this.#error.stack ?? "").split("\n")
      .map((line) => FRAME.exec(line)).filter((frame) => frame !== null);
    // The first frame is this file's, spelled as the runtime spells the others.
    const root = frames[0]?.[3]?.match(/^(.*)testing\/_call_site\./)?.[1];
    if (root === undefined) return {};
    let callee: string | undefined;
    for (const [, name, otherName, file = "", line] of frames) {
      if (/^(?:ext|node):/.test(file)) continue;
      const path = file.startsWith(root) ? file.slice(root.length) : "";
      if (!LIBRARY.test(path)) {
        return { at: `${file.split(/[\\/]/).pop()}:${line}`, callee };
      }
      if (!path.startsWith("testing/")) callee = name ?? otherName ?? "";
      // Below the simulation's own loop lies only whoever called `simulate`.
      else if (callee !== undefined) break;
    }
    return { callee };
  }
}
