import { defineTasks } from "../../mod.ts";

export default defineTasks(import.meta.url, {
  increment: (n: number) => n + 1,
  stamp: (times: number[]) => [...times, Date.now()],
});
