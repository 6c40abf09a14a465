import { CompletableFuture } from "@latchwork/concurrent";

const RATES = new Map([["EUR", 0.92], ["GBP", 0.79], ["JPY", 150]]);

/** Serves made-up rates on loopback, each after a short delay, and gives its URL. */
export function startMockUpstream(): string {
  const options = { hostname: "127.0.0.1", port: 0, onListen() {} };
  const server = Deno.serve(options, async (request) => {
    await CompletableFuture.delay(20 + Math.random() * 80);
    const rate = RATES.get(new URL(request.url).pathname.slice(1));
    if (rate === undefined) return new Response(null, { status: 404 });
    return Response.json({ rate: rate * (0.99 + Math.random() * 0.02) });
  });
  return `http://127.0.0.1:${server.addr.port}`;
}
