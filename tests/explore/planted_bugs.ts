// Faults that the explorer has to find. Each replaces one piece of text in one file of the library.

import { defaultExportsOf } from "./folder.ts";

export interface PlantedBug {
  readonly what: string;
  readonly file: string;
  /** Must occur exactly once. Any white space matches any other. */
  readonly from: string;
  readonly to: string;
  /** The start of the names of the scenarios that should notice. */
  readonly foundBy: string;
}

/** Gives `source` with the bug in it. */
export function plant(source: string, { file, from, to }: PlantedBug) {
  const pattern = from.replace(/[$()*+.?[\\\]^{|}]/g, "\\$&")
    .replace(/\s+/g, "\\s+");
  const pieces = source.split(new RegExp(pattern));
  if (pieces.length === 2) return pieces.join(to);
  throw new Error(
    `The patch no longer applies: ${file} has "${from}" ${
      pieces.length - 1
    } times. Update it in tests/explore/bugs/`,
  );
}

export const PLANTED_BUGS = await defaultExportsOf<PlantedBug>("bugs/");
