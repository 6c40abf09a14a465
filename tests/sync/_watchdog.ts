// A test that blocks its thread cannot see its own deadline, so this worker ends the process.
let timer: ReturnType<typeof setTimeout> | undefined;

addEventListener("message", (event) => {
  const { name, ms } = (event as MessageEvent).data;
  clearTimeout(timer);
  if (name === undefined) return;
  timer = setTimeout(() => {
    const text = `\nStill blocked after ${ms} ms: ${name}\n`;
    Deno.writeTextFileSync("/dev/stderr", text, { append: true });
    Deno.kill(Deno.pid, "SIGKILL");
  }, ms);
});
