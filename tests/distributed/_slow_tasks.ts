import { defineTasks } from "../../scheduling/mod.ts";

export const START_MS = 2000;

export default defineTasks(import.meta.url, { one: () => 1 }, {
  init: () => new Promise((resolve) => setTimeout(resolve, START_MS)),
});
