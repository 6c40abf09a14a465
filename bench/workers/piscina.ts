import { work } from "./work.ts";

export const { increment, restock, echo, churn } = work;
