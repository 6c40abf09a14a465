/**
 * Makes one call serve many callers. Items that arrive while `flush` is under way go into the
 * next call, so every caller is served by a call that began after it asked.
 */
export function batched<Item, Result>(
  limit: number,
  flush: (items: Item[]) => Promise<Result>,
): (item: Item) => Promise<Result> {
  let open: { items: Item[]; result: Promise<Result> } | undefined;
  let previous: Promise<unknown> = Promise.resolve();
  return (item) => {
    if (open === undefined || open.items.length >= limit) {
      const items: Item[] = [];
      const result = previous.then(() => {
        if (open?.items === items) open = undefined;
        return flush(items);
      });
      previous = result.then(() => {}, () => {});
      open = { items, result };
    }
    open.items.push(item);
    return open.result;
  };
}
