// Who imports whom, as Deno itself resolves it: type imports and dynamic imports count.
import { join } from "node:path";
import { pathToFileURL } from "node:url";
import { deno, scratch } from "../_support/project.ts";

/** Each file's imports: paths from the root, or specifiers for what lies outside it. */
export type Graph = Map<string, string[]>;

interface Module {
  specifier: string;
  dependencies?: {
    specifier: string;
    code?: { specifier?: string };
    type?: { specifier?: string };
  }[];
}

export async function importGraph(root: string, files: string[]) {
  const base = pathToFileURL(join(root, "/")).href;
  using directory = scratch();
  const everything = directory.write(
    "everything.ts",
    files.map((file) => `import "${base}${file}";`).join("\n"),
  );
  const { stdout } = await deno(
    ["info", "--json", "--no-config", "--no-remote", "--no-npm", everything],
    { cwd: directory.path },
  );
  const graph: Graph = new Map(files.map((file) => [file, []]));
  const { modules }: { modules: Module[] } = JSON.parse(stdout);
  for (const { specifier, dependencies = [] } of modules) {
    const imports = graph.get(specifier.replace(base, ""));
    for (const { specifier, code, type } of dependencies) {
      const target = code?.specifier ?? type?.specifier ?? specifier;
      imports?.push(target.replace(base, ""));
    }
  }
  return graph;
}

/** The shortest chain of one import or more from `start` to a file that `isEnd` accepts. */
export function shortestChain(
  graph: Graph,
  start: string,
  isEnd: (file: string) => boolean,
) {
  const chains = new Map([[start, [start]]]);
  for (const [file, chain] of chains) {
    for (const next of graph.get(file) ?? []) {
      if (isEnd(next)) return [...chain, next];
      if (!chains.has(next)) chains.set(next, [...chain, next]);
    }
  }
}
