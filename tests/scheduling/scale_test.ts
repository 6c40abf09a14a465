import { testAtScale } from "../_support/scale/mod.ts";

await testAtScale("Executors", import.meta.resolve("./_workloads.ts"), 20_000);
