import {
  assert,
  assertEquals,
  assertRejects,
  assertStringIncludes,
} from "@std/assert";
import { test } from "../_support/deadline.ts";
import { deno, read, scratch, serve } from "../_support/project.ts";

/** Runs a task with an empty cache. What it asks npm and JSR for goes to `requests`, and is refused. */
async function runCold(task: string[], requests: string[]) {
  await using registry = serve((request) => {
    requests.push(new URL(request.url).pathname);
    return new Response(null, { status: 404 });
  });
  using cache = scratch();
  const env = {
    DENO_DIR: cache.path,
    NPM_CONFIG_REGISTRY: registry.url,
    JSR_URL: registry.url,
  };
  return await deno(["task", ...task], { env });
}

test("deno task demo downloads nothing", async () => {
  const requests: string[] = [];
  const { stdout } = await runCold(["demo", "LICENSE"], requests);
  assertStringIncludes(stdout, "  LICENSE\n");
  assertEquals(requests, []);
});

test("deno task demo:flow asks only for its own packages", async () => {
  const requests: string[] = [];
  await assertRejects(() => runCold(["demo:flow"], requests));
  assert(requests.length > 0, "The task passed the registry by");
  assertEquals(requests.filter((path) => !/pglite|pg-boss/.test(path)), []);
});

test("The adapters' import map names each npm package as deno.json does", () => {
  const packages = JSON.parse(read("deno.json")).scopes["./"];
  const { imports } = JSON.parse(read("tests/_adapters/import_map.json"));
  const differing = Object.entries<string>(imports).filter(([name, target]) => {
    const [, base, subpath] = name.match(/^((?:@[^/]+\/)?[^/]+)(.*)$/)!;
    return target.startsWith("npm:") && target !== packages[base] + subpath;
  });
  assertEquals(differing, []);
});
