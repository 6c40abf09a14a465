// A plain worker that runs the functions it is sent, knowing primitives only by their handles.
import * as sync from "../../sync/mod.ts";
import * as anywhere from "./_anywhere.ts";

Object.assign(globalThis, sync, anywhere);

// deno-lint-ignore no-explicit-any
const scope = globalThis as any;

scope.onmessage = async ({ data }: MessageEvent) => {
  if (data === "close") return scope.close();
  const { id, source, args } = data;
  try {
    // deno-lint-ignore no-explicit-any
    const values = args.map(({ handle, side, value }: any) => {
      if (!handle) return value;
      const primitive = scope[handle.kind].fromHandle(handle);
      return side ? primitive[side] : primitive;
    });
    scope.postMessage({ id, value: await (0, eval)(`(${source})`)(...values) });
  } catch (error) {
    const { name, message, stack } = error as Error;
    scope.postMessage({ id, error: { name, message, stack } });
  }
};
