import tasks from "./tasks.ts";

if (!tasks.isWorker) await import("./main.ts");
