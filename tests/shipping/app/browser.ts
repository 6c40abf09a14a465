import { runScenario } from "./scenario.ts";

const report = JSON.stringify(
  await runScenario().catch((e) => `${e}\n${e.stack}`),
);
if ("document" in globalThis) console.log(report);
else self.postMessage(report);
