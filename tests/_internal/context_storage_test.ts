import { assert, assertEquals } from "@std/assert";
import { AsyncLocalStorage } from "node:async_hooks";
import { createContextStorage } from "../../_internal/runtime/context_storage.ts";
import { test } from "../_support/deadline.ts";

test("On Deno a context storage takes the fast way, not AsyncLocalStorage", () => {
  assert(!(createContextStorage() instanceof AsyncLocalStorage));
});

test("Context storages and AsyncLocalStorage keep each other's values across awaits", async () => {
  const [first, second] = [createContextStorage(), createContextStorage()];
  const users = new AsyncLocalStorage();
  const read = () => [first.getStore(), users.getStore(), second.getStore()];
  const readLater = async () => {
    await new Promise((resolve) => setTimeout(resolve));
    return [read(), first.run(undefined, read, undefined), read()];
  };
  const runs = [1, 2].map((n) =>
    first.run(
      n,
      () => users.run(10 * n, () => second.run(100 * n, readLater, undefined)),
      undefined,
    )
  );
  assertEquals(read(), [undefined, undefined, undefined]);
  assertEquals(await Promise.all(runs), [
    [[1, 10, 100], [undefined, 10, 100], [1, 10, 100]],
    [[2, 20, 200], [undefined, 20, 200], [2, 20, 200]],
  ]);
});
