import { defineTasks } from "../../mod.ts";
import { work } from "./work.ts";

export default defineTasks(import.meta.url, work);
