import { runScenario } from "./scenario.ts";

const report = await runScenario().catch((error) => error.stack);
await fetch("/report", { method: "POST", body: JSON.stringify(report) });
