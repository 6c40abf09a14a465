// A test that keeps its thread busy or blocked cannot see its own deadline, so this worker ends the process.
let timer: ReturnType<typeof setTimeout> | undefined;

addEventListener("message", (event) => {
  const { name, ms } = (event as MessageEvent).data ?? {};
  clearTimeout(timer);
  if (name === undefined) return;
  timer = setTimeout(() => {
    const text = `\nStill running after ${ms} ms: ${name}\n`;
    Deno.writeTextFileSync("/dev/stderr", text, { append: true });
    Deno.kill(Deno.pid, "SIGKILL");
  }, ms);
});
