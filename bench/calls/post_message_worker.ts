import { deposit, work } from "./work.ts";

const scope = self as unknown as MessagePort;
const tasks = { ...work, deposit } as Record<string, (...a: never) => unknown>;

scope.onmessage = ({ data: { id, name, args } }) => {
  scope.postMessage({ id, value: tasks[name](...args as never) });
};
