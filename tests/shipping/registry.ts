import { createHash } from "node:crypto";
import { serve } from "../_support/project.ts";

export interface Package {
  name: string;
  version: string;
  exports: Record<string, string>;
  /** Text by path. */
  files: Record<string, string>;
}

/** Serves `packages` on loopback as JSR does. Give its URL to Deno as `JSR_URL`. */
export function serveRegistry(packages: Package[]) {
  const bodies = new Map<string, string>();
  for (const { name, version, exports, files } of packages) {
    const manifest: Record<string, unknown> = {};
    for (const [path, text] of Object.entries(files)) {
      bodies.set(`/${name}/${version}/${path}`, text);
      manifest[`/${path}`] = {
        size: new TextEncoder().encode(text).length,
        checksum: `sha256-${createHash("sha256").update(text).digest("hex")}`,
      };
    }
    const versions = { [version]: { createdAt: "2020-01-01T00:00:00Z" } };
    bodies.set(`/${name}/meta.json`, JSON.stringify({ versions }));
    bodies.set(
      `/${name}/${version}_meta.json`,
      JSON.stringify({ manifest, exports }),
    );
  }
  return serve((request) => {
    const { pathname } = new URL(request.url);
    const body = bodies.get(pathname);
    const type = pathname.endsWith(".ts") ? "typescript" : "json";
    return new Response(body, {
      status: body === undefined ? 404 : 200,
      headers: { "content-type": `application/${type}` },
    });
  });
}
