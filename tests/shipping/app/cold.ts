// A browser's worker that blocks for the first call of a new pool.
import { WorkerPool } from "@latchwork/concurrent";
import tasks from "./tasks.ts";

try {
  self.postMessage(new WorkerPool(tasks).callSync("echo", ["answered"]));
} catch (error) {
  self.postMessage(String(error));
}
