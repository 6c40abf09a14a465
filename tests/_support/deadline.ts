// Taken on import, so that deadlines hold under a fake clock too.
const { setTimeout, clearTimeout } = globalThis;

// Deno 2.5 refuses these two in deno.json, and later versions leave them off by default.
const SANITIZERS = { sanitizeOps: true, sanitizeResources: true };

/** `Deno.test`, failing if the body has not finished within `ms`. */
export function test(
  name: string,
  body: (t: Deno.TestContext) => unknown,
  ms = 60_000,
) {
  Deno.test(name, SANITIZERS, async (t) => {
    let timer;
    const deadline = new Promise((_, reject) => {
      timer = setTimeout(
        () => reject(new Error(`Not finished after ${ms} ms`)),
        ms,
      );
    });
    try {
      await Promise.race([body(t), deadline]);
    } finally {
      clearTimeout(timer);
    }
  });
}

/** Resolves once `condition` is true, so that threads are ordered by what they did. */
export async function until(
  condition: () => boolean | Promise<boolean>,
  ms = 30_000,
) {
  const end = performance.now() + ms;
  while (!await condition()) {
    if (performance.now() > end) {
      throw new Error(`Still false after ${ms} ms: ${condition}`);
    }
    await new Promise((resolve) => setTimeout(resolve, 1));
  }
}
