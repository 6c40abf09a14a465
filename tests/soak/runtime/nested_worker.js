// With none of this library: how long a new worker takes to answer, at the top and in a worker.
// Usage: deno run --allow-read tests/soak/runtime/nested_worker.js

function firstAnswer(name) {
  const start = performance.now();
  const worker = new Worker(import.meta.url, { type: "module", name });
  worker.postMessage("ping");
  return new Promise((resolve) => {
    worker.onmessage = () => {
      resolve(Math.round(performance.now() - start));
      worker.terminate();
    };
  });
}

if (self.name === "inner") {
  self.onmessage = () => postMessage("pong");
} else if (self.name === "outer") {
  self.onmessage = async () => {
    console.log(`started by a worker: ${await firstAnswer("inner")} ms`);
    postMessage("done");
  };
} else {
  console.log(`started by the main thread: ${await firstAnswer("inner")} ms`);
  await firstAnswer("outer");
}
