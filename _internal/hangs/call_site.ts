// Where the user's code called the library. A stack is read only for a report.

const FRAMES = 24;
const LIBRARY =
  /^(?:_internal|futures|sync|scheduling|distributed|diagnostics|testing)\//;
/** The function's name, if any, then the file and the line. V8 writes `at f (file)`, and others `f@file`. */
const FRAME = /^(?:\s*at (?:async )?(?:(.*?) \()?|(.*?)@)(.*):(\d+):\d+\)?$/;
/** How many sites `sampleSite` gives in each `SAMPLE_MS`. */
const SAMPLES = 16;
const SAMPLE_MS = 250;

export interface Place {
  /** The user's file and line. */
  readonly at?: string;
  /** The library's function that was called there. */
  readonly callee?: string;
  /** The user's functions on the stack, innermost first. */
  readonly callers: readonly string[];
}

export class CallSite {
  #error: Error | undefined;
  #place: Place | undefined;

  constructor() {
    const errors = Error as { stackTraceLimit?: number };
    const limit = errors.stackTraceLimit;
    const isLimited = limit !== undefined;
    if (isLimited) Reflect.set(errors, "stackTraceLimit", FRAMES);
    this.#error = new Error();
    if (isLimited) Reflect.set(errors, "stackTraceLimit", limit);
  }

  read(): Place {
    this.#place ??= placeOf(String(this.#error!.stack));
    this.#error = undefined;
    return this.#place;
  }
}

function placeOf(stack: string): Place {
  const frames = stack.split("\n")
    .map((line) => FRAME.exec(line)).filter((frame) => frame !== null);
  // The first frame is this file's, spelled as the runtime spells the others.
  const root = frames[0]?.[3]?.match(/^(.*)_internal\/hangs\/call_site\./)?.[1];
  const callers: string[] = [];
  if (root === undefined) return { callers };
  let at: string | undefined;
  let callee: string | undefined;
  for (const [, name, otherName, file = "", line] of frames.slice(1)) {
    if (/^(?:ext|node):/.test(file)) continue;
    const path = file.startsWith(root) ? file.slice(root.length) : "";
    if (!LIBRARY.test(path)) {
      at ??= `${file.split(/[\\/]/).pop()}:${line}`;
      callers.push(`${name ?? otherName ?? ""}@${file}`);
    } else if (at !== undefined) continue;
    else if (!path.startsWith("testing/")) callee = name ?? otherName ?? "";
    // Below the simulation's own loop lies only whoever called `simulate`.
    else if (callee !== undefined) break;
  }
  return { at, callee, callers };
}

let samplesLeft = 0;
let sampledFrom = -Infinity;

/** The caller's site, unless many were taken lately: a stack costs more than most waits do. */
export function sampleSite(now: number): CallSite | undefined {
  if (Math.abs(now - sampledFrom) >= SAMPLE_MS) {
    sampledFrom = now;
    samplesLeft = SAMPLES;
  }
  if (samplesLeft === 0) return undefined;
  samplesLeft--;
  return new CallSite();
}
