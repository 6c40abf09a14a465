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

export const PLANTED_BUGS = await defaultExportsOf<PlantedBug>("bugs/");
