// With none of this library: shared buffers that nothing touches become resident as they are replaced.
// Usage: deno run --v8-flags=--expose-gc tests/soak/runtime/untouched_buffers.js
// With MALLOC_MMAP_THRESHOLD_=131072 they do not.

const buffers = new Array(60);
for (let made = 1; made <= 300; made++) {
  const place = Math.floor(Math.random() * buffers.length);
  buffers[place] = new SharedArrayBuffer(4 * 2 ** 20);
  if (made % 5 === 0) globalThis.gc();
  await new Promise((resolve) => setTimeout(resolve, 1));
  if (made % 60 !== 0) continue;
  console.log(`${made} made: ${Deno.memoryUsage().rss >> 20} MiB resident`);
}
