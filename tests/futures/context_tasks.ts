import { defineTasks } from "../../mod.ts";

export default defineTasks(import.meta.url, { echo: (id: number) => id });
