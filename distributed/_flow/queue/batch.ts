import { isTransient } from "../../_retry.ts";

/**
 * Makes one call serve many callers. Items that arrive while `flush` is under way go into the
 * next call, so every caller is served by a call that began after it asked.
 *
 * If the database refuses a call, its halves are tried apart, so that only the item at fault fails.
 */
export function batched<Item, Result>(
  limit: number,
  flush: (items: Item[]) => Promise<Result>,
): (item: Item) => Promise<Result> {
  type Request = { item: Item } & PromiseWithResolvers<Result>;
  let open: Request[] | undefined;
  let previous = Promise.resolve();

  async function serve(requests: Request[]): Promise<void> {
    if (open === requests) open = undefined;
    try {
      const result = await flush(requests.map(({ item }) => item));
      for (const { resolve } of requests) resolve(result);
    } catch (error) {
      if (requests.length === 1 || isTransient(error)) {
        for (const { reject } of requests) reject(error);
        return;
      }
      const half = requests.length >> 1;
      await serve(requests.slice(0, half));
      await serve(requests.slice(half));
    }
  }

  return (item) => {
    if (open === undefined || open.length >= limit) {
      const requests: Request[] = open = [];
      previous = previous.then(() => serve(requests));
    }
    const request = { item, ...Promise.withResolvers<Result>() };
    open.push(request);
    return request.promise;
  };
}
