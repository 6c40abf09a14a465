// Where the user's code called the library. A stack is read only for a report.

const FRAMES = 24;
const LIBRARY =
  /^(?:_internal|futures|sync|scheduling|distributed|diagnostics|testing)\//;
/** The function's name, if any, then the file and the line. V8 writes `at f (file)`, and others `f@file`. */
const FRAME = /^(?:\s*at (?:async )?(?:(.*?) \()?|(.*?)@)(.*):(\d+):\d+\)?$/;
/** How many sites `sampleSite` gives in each `SAMPLE_MS`. */
const SAMPLES = 16;
const SAMPLE_MS = 250;

export interface StackFrame {
  readonly name: string;
  readonly file: string;
  readonly line: string;
  /** Its path within the library, if it is not the user's. */
  readonly path: string | undefined;
}

export class CallSite {
  #error: Error | undefined;
  #frames: StackFrame[] | undefined;

  constructor() {
    const { stackTraceLimit: limit } = Error as { stackTraceLimit?: number };
    const setLimit = (frames: unknown) =>
      limit === undefined || Reflect.set(Error, "stackTraceLimit", frames);
    setLimit(FRAMES);
    this.#error = new Error();
    setLimit(limit);
  }

  /** Innermost first, without the runtime's own. A bundle has none. */
  get frames(): StackFrame[] {
    this.#frames ??= framesOf(String(this.#error!.stack));
    this.#error = undefined;
    return this.#frames;
  }

  /** The user's file and line. */
  get at(): string | undefined {
    const frame = this.frames.find(({ path }) => !path);
    return frame && `${frame.file.split(/[\\/]/).pop()}:${frame.line}`;
  }
}

function framesOf(stack: string): StackFrame[] {
  let root: string | undefined;
  return stack.split("\n").flatMap((text) => {
    const [, name, otherName = "", file, line] = FRAME.exec(text) ?? [];
    // The first frame is this file's, spelled as the runtime spells the others.
    root ??= file?.match(/^(.*)_internal\/hangs\/call_site\./)?.[1];
    if (root === undefined || !file || /^(?:ext|node):/.test(file)) return [];
    const path = file.startsWith(root) ? file.slice(root.length) : "";
    return {
      name: name ?? otherName,
      file,
      line: line!,
      path: LIBRARY.test(path) ? path : undefined,
    };
  });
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
