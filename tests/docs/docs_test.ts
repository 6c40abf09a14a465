import { allBlocks, needsStdAsync, testBlocks } from "./blocks.ts";

testBlocks("Code blocks", allBlocks().filter((block) => !needsStdAsync(block)));
