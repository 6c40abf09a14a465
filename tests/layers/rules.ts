// Which imports the library allows itself.
import { type Graph, shortestChain } from "./graph.ts";

const CORE = ["_internal", "futures", "sync", "scheduling"];

/** What each layer may import besides itself. */
const BELOW: Record<string, string[]> = {
  "_internal": [],
  "futures": ["_internal"],
  "sync": ["_internal"],
  "scheduling": ["_internal", "futures", "sync"],
  "mod.ts": CORE,
  "distributed": CORE,
  "diagnostics": CORE,
  "testing": [...CORE, "diagnostics"],
};

const HOST = "scheduling/_pool/host/";
const WORKER = "scheduling/_pool/worker/";

function againstLayers(graph: Graph) {
  const layerOf = (file: string) => file.split("/")[0];
  const isAllowed = (file: string, target: string) =>
    target.startsWith("node:")
      ? layerOf(file) === "_internal"
      : [layerOf(file), ...BELOW[layerOf(file)] ?? []].includes(
        layerOf(target),
      );
  return [...graph].flatMap(([file, imports]) =>
    imports.filter((target) => !isAllowed(file, target))
      .map((target) => [file, target])
  );
}

/** Also through the files that the two sides share. */
function crossings(graph: Graph, from: string, to: string) {
  return [...graph.keys()].filter((file) => file.startsWith(from))
    .map((file) => shortestChain(graph, file, (end) => end.startsWith(to)))
    .filter((chain) => chain !== undefined)
    .filter((chain) => !chain[1].startsWith(from));
}

/** The shortest cycle through each file that is on no cycle found before. */
function cycles(graph: Graph) {
  const found: string[][] = [];
  for (const file of graph.keys()) {
    if (found.some((cycle) => cycle.includes(file))) continue;
    const cycle = shortestChain(graph, file, (end) => end === file);
    if (cycle) found.push(cycle);
  }
  return found;
}

/** One line for each broken rule, with the chain of imports that breaks it. */
export function violations(graph: Graph) {
  return Object.entries({
    "Against the layers": againstLayers(graph),
    "Across the thread boundary": [
      ...crossings(graph, HOST, WORKER),
      ...crossings(graph, WORKER, HOST),
    ],
    "Cycle": cycles(graph),
  }).flatMap(([rule, chains]) =>
    chains.map((chain) => `${rule}: ${chain.join(" -> ")}`)
  );
}
