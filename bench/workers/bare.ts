// Answers each value with its result and nothing else. The first message names the task.

import { scope } from "./scope.ts";
import { type TaskName, work } from "./work.ts";

scope.onmessage = ({ data: name }) => {
  const task = work[name as TaskName] as (value: unknown) => unknown;
  scope.onmessage = ({ data }) => scope.postMessage(task(data));
};
