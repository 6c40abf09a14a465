// Preloaded, it makes the library take the path that it takes on every runtime but Deno.
const internal = Reflect.get(Deno, "internal");
Object.assign(Deno, { internal: undefined });
const { contextAccess } = await import(
  "../../_internal/runtime/async_context.ts"
);
Object.assign(Deno, { internal });
if (contextAccess !== undefined) throw new Error("The access was not hidden");
