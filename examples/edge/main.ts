// An edge function that answers GET /rates/EUR with the best rate of three upstream services.
// UPSTREAMS lists their URLs, with commas between; without it, three mocks start on loopback.

import { CompletableFuture } from "@latchwork/concurrent";
import { handle } from "./handler.ts";
import { startMockUpstream } from "./mock_upstream.ts";
import { RateService } from "./rate_service.ts";

/** Deno Deploy kills an instance 5 s after SIGINT. */
const DRAIN_MS = 3000;

// Before the mocks, since DENO_SERVE_ADDRESS, by which a host picks the address, goes to the first server.
const server = Deno.serve({
  hostname: Deno.env.get("HOST") ?? "0.0.0.0",
  port: Number(Deno.env.get("PORT") ?? 8000),
}, (request) => handle(request, rates));

const rates: RateService = new RateService(
  Deno.env.get("UPSTREAMS")?.split(",").map((url) => url.trim()) ??
    Array.from({ length: 3 }, startMockUpstream),
);

const interrupted = new CompletableFuture<void>();
Deno.addSignalListener("SIGINT", () => interrupted.complete());

interrupted.thenRun(async () => {
  await CompletableFuture.from(server.shutdown())
    .thenRun(() => rates[Symbol.asyncDispose]())
    .completeOnTimeout(undefined, DRAIN_MS);
  Deno.exit();
});
