// Taken on import, so that deadlines hold under a fake clock too.
const { setTimeout, clearTimeout } = globalThis;
const now = performance.now.bind(performance);

// Deno 2.5 refuses these two in deno.json, and later versions leave them off by default.
const SANITIZERS = { sanitizeOps: true, sanitizeResources: true };

let watchdog: Worker | undefined;
let hasCleanUp = false;

/** Has a worker end the process after `ms`, unless this is called again first. */
function armWatchdog(alarm?: { name: string; ms: number }) {
  watchdog ??= new Worker(import.meta.resolve("./watchdog.ts"), {
    type: "module",
  });
  watchdog.postMessage(alarm);
}

/**
 * `Deno.test`, failing if the body has not finished within `ms`. A body that keeps timers from
 * firing fails when it ends late, and ends the process if it goes on for twice as long.
 */
export function test(
  name: string,
  body: (t: Deno.TestContext) => unknown,
  ms = 60_000,
) {
  if (!hasCleanUp) Deno.test.afterAll(() => watchdog?.terminate());
  hasCleanUp = true;
  Deno.test(name, SANITIZERS, async (t) => {
    const late = () => new Error(`Not finished after ${ms} ms`);
    const end = now() + ms;
    let timer;
    const deadline = new Promise((_, reject) => {
      timer = setTimeout(() => reject(late()), ms);
    });
    armWatchdog({ name, ms: 2 * ms });
    try {
      await Promise.race([body(t), deadline]);
      if (now() > end) throw late();
    } finally {
      clearTimeout(timer);
      armWatchdog();
    }
  });
}

/** Resolves once `condition` is true, so that threads are ordered by what they did. */
export async function until(
  condition: () => boolean | Promise<boolean>,
  ms = 30_000,
) {
  const end = now() + ms;
  while (!await condition()) {
    if (now() > end) {
      throw new Error(`Still false after ${ms} ms: ${condition}`);
    }
    await new Promise((resolve) => setTimeout(resolve, 1));
  }
}
