// An idle runner in a process of its own. It prints a line once it is ready.

import { PgBoss } from "pg-boss";
import { FlowClient, FlowRunner } from "../../distributed/mod.ts";
import { WorkerPool } from "../../mod.ts";
import tasks from "./tasks.ts";

const [queue, listens] = Deno.args;
const boss = await new PgBoss({
  connectionString: Deno.env.get("DATABASE_URL"),
  useListenNotify: listens === "true",
}).start();
const flows = new FlowClient(boss, tasks, { queue });
await new FlowRunner(flows, new WorkerPool(tasks, { size: 1 })).start().drain();
console.log("ready");
