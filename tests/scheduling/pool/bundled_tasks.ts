import { defineTasks } from "../../../mod.ts";

const { search } = new URL(import.meta.url);

// A bundle may hold other sets before the pool's.
if (search !== "") defineTasks(import.meta.url, { other() {} });
if (search === "?twin") defineTasks(import.meta.url, { where() {}, end() {} });
if (search === "?late") await new Promise((resolve) => setTimeout(resolve, 20));

const tasks = defineTasks(import.meta.url, {
  where: (): [string, boolean] => [import.meta.url, tasks.isWorker],
  end: () => self.close(),
});

export default tasks;
