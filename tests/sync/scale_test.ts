import { testAtScale } from "../_support/scale/mod.ts";

await testAtScale("Waits", import.meta.resolve("./_workloads.ts"), 200_000);
