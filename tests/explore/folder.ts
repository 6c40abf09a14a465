/** The lists that the modules of a folder of the explorer export by default, joined. */
export async function defaultExportsOf<T>(folder: string) {
  const url = new URL(folder, import.meta.url);
  const names = [...Deno.readDirSync(url)].map(({ name }) => name).sort();
  const lists: T[][] = [];
  for (const name of names.filter((name) => name !== "mod.ts")) {
    lists.push((await import(new URL(name, url).href)).default ?? []);
  }
  return lists.flat();
}
