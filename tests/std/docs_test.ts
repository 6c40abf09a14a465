import { allBlocks, needsStdAsync, testBlocks } from "../docs/blocks.ts";

testBlocks(
  "Code blocks that use @std/async",
  allBlocks().filter(needsStdAsync),
);
