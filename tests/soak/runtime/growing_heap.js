// With none of this library: V8 enlarges a busy thread's heap in steps, though no more of it is alive.
// Usage: deno run --v8-flags=--expose-gc tests/soak/runtime/growing_heap.js

const recent = new Array(1000);
for (let made = 1; made <= 2 ** 25; made++) {
  recent[made % recent.length] = { made, parts: [made] };
  if (made < 2 ** 20 || (made & made - 1) !== 0) continue;
  globalThis.gc();
  const { rss, heapTotal, heapUsed } = Deno.memoryUsage();
  console.log(
    `${made} made: ${heapUsed >> 20} MiB alive, ${heapTotal >> 20} of heap, ${
      rss >> 20
    } resident`,
  );
}
