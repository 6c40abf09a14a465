import { type TaskFunctions, ThreadWorker } from "poolifier-web-worker";
import { work } from "./work.ts";

export default new ThreadWorker(work as TaskFunctions);
