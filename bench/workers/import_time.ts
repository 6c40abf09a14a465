// Prints the nanoseconds that this new process takes to import its argument.

const start = performance.now();
await import(Deno.args[0]!);
console.log(JSON.stringify((performance.now() - start) * 1e6));
