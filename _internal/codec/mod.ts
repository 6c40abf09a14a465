// Copies values through shared memory, with the outcome of structured clone.

export { Classes } from "./classes.ts";
export { Decoder } from "./decoder.ts";
export { encode, encodeList, MAX_DEPTH } from "./encoder.ts";
export { shorten } from "./inspect.ts";
export { allocateWarnings, shareWarnings } from "./losses.ts";
export type { Aside, Encoded, Setter, Shape, Shapes } from "./types.ts";
export { copyOf, encodesWell, Refusal, Region } from "./writer.ts";
