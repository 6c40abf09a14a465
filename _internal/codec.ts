// Copies values through shared memory, with the outcome of structured clone.

export { Decoder } from "./codec_decoder.ts";
export {
  type Aside,
  encode,
  type Encoded,
  encodeList,
  MAX_DEPTH,
} from "./codec_encoder.ts";
export { copyOf, Refusal, Region } from "./codec_writer.ts";
