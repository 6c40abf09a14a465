// The least that a call over messages needs: an id, a task's name and a value.

import { scope } from "./scope.ts";
import { type TaskName, work } from "./work.ts";

scope.onmessage = ({ data: { id, name, value } }) => {
  scope.postMessage({ id, value: work[name as TaskName](value as never) });
};
