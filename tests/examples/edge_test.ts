import {
  assert,
  assertEquals,
  assertGreaterOrEqual,
  assertLess,
  assertRejects,
} from "@std/assert";
import { handle } from "../../examples/edge/handler.ts";
import {
  RateService,
  type RateServiceOptions,
} from "../../examples/edge/rate_service.ts";
import { test, until } from "../_support/deadline.ts";
import { read, serve, start } from "../_support/project.ts";
import {
  answers,
  babbles,
  type Behaviour,
  breaksOff,
  fails,
  hangsUp,
  stalls,
  startUpstream,
} from "./edge_upstream.ts";

const NO_HURRY = { callTimeout: 50_000, deadline: 50_000 };

async function getRate(
  url: string,
  currency: string,
  init?: RequestInit & { client?: Deno.HttpClient },
) {
  const response = await fetch(`${url}/rates/${currency}`, init);
  return { status: response.status, ...await response.json() };
}

function startUpstreams(behaviours: Behaviour[]) {
  const upstreams = behaviours.map(startUpstream);
  return Object.assign(upstreams, {
    async [Symbol.asyncDispose]() {
      for (const upstream of upstreams) await upstream[Symbol.asyncDispose]();
    },
  });
}

/** The function in this process, so that its limits can be set. */
function startEdge(
  behaviours: Behaviour[],
  options?: RateServiceOptions,
) {
  const upstreams = startUpstreams(behaviours);
  const urls = upstreams.map(({ url }) => url);
  const rates = new RateService(urls, { ...NO_HURRY, ...options });
  const server = serve((request) => {
    edge.received++;
    return handle(request, rates);
  });
  const client = Deno.createHttpClient({});
  const edge = {
    upstreams,
    received: 0,
    get: (currency: string, init?: RequestInit) =>
      getRate(server.url, currency, { ...init, client }),
    async [Symbol.asyncDispose]() {
      // An aborted request can leave a connection that never sends one, which Deno 2.5 waits for.
      client.close();
      for (const part of [server, rates, upstreams]) {
        await part[Symbol.asyncDispose]();
      }
    },
  };
  return edge;
}

/** The function as `deno task demo:edge` starts it. */
async function spawnEdge(env = {}) {
  const task: string = JSON.parse(read("deno.json")).tasks["demo:edge"];
  const child = start(Deno.execPath(), task.split(" ").slice(1), {
    env: { HOST: "127.0.0.1", PORT: "0", ...env },
  });
  const port = Number(await child.printed(/Listening on .*:(\d+)\//));
  return { ...child, port, url: `http://127.0.0.1:${port}` };
}

function currencyCode(n: number) {
  const letters = [n / 676, n / 26, n].map((x) => 65 + Math.floor(x) % 26);
  return String.fromCharCode(...letters);
}

test("The edge function answers with the best rate, then from its cache", async () => {
  await using edge = startEdge([answers(1), answers(3), answers(2)]);
  const first = await edge.get("EUR");
  assertEquals(
    [first.status, first.currency, first.rate, first.source, first.answers],
    [200, "EUR", 3, edge.upstreams[1].host, 3],
  );
  assertEquals(await edge.get("EUR"), first);
  assertEquals(edge.upstreams[0].asked, ["EUR"]);
});

test("The edge function refuses other paths and methods", async () => {
  await using edge = startEdge([answers(1)]);
  for (const path of ["", "eur", "EURO", "EUR/x", "%2e%2e"]) {
    assertEquals((await edge.get(path)).status, 404);
  }
  assertEquals((await edge.get("EUR", { method: "POST" })).status, 405);
  assertEquals(edge.upstreams[0].asked, []);
});

const FAULTS = {
  "fail": fails,
  "send no JSON": babbles,
  "send no number": answers("9"),
  "hang up": hangsUp,
  "break off": breaksOff,
};

for (const [fault, behaviour] of Object.entries(FAULTS)) {
  test(`The edge function fails only if all three upstreams ${fault}`, async () => {
    await using edge = startEdge([behaviour, behaviour, behaviour]);
    assertEquals((await edge.get("EUR")).status, 502);
    edge.upstreams[2].behaviour = answers(2);
    const { status, rate, answers: count } = await edge.get("EUR");
    assertEquals([status, rate, count], [200, 2, 1]);
  });
}

for (const limit of ["callTimeout", "deadline"]) {
  test(`The edge function aborts late calls at its ${limit}, and uses the rest`, async () => {
    await using edge = startEdge([stalls, answers(2), stalls], {
      [limit]: 1000,
    });
    const began = performance.now();
    const [partial, late] = await Promise.all([
      edge.get("EUR"),
      until(() => edge.upstreams[1].asked.length === 1).then(() => {
        edge.upstreams[1].behaviour = stalls;
        return edge.get("GBP");
      }),
    ]);
    assertGreaterOrEqual(performance.now() - began, 1000);
    assertEquals([partial.rate, partial.answers, late.status], [2, 1, 504]);
    assertEquals(edge.upstreams[0].asked, ["EUR", "GBP"]);
    await until(() => edge.upstreams.every(({ open }) => open.size === 0));
  });
}

test("The edge function bounds the calls to each upstream", async () => {
  await using edge = startEdge([stalls, answers(1)], {
    callsPerUpstream: 2,
  });
  const [slow, quick] = edge.upstreams;
  const replies = Array.from(
    { length: 12 },
    (_, n) => edge.get(currencyCode(n)),
  );
  await until(() => quick.asked.length === 12 && slow.asked.length >= 2);
  assertEquals(slow.asked.length, 2);
  slow.behaviour = answers(2);
  for (const socket of slow.open) answers(2)(socket, "");
  for (const { rate } of await Promise.all(replies)) assertEquals(rate, 2);
});

test("The edge function shares one fetch among misses, whoever disconnects", async () => {
  await using edge = startEdge([stalls]);
  const [upstream] = edge.upstreams;
  const first = new AbortController();
  const leaving = edge.get("EUR", { signal: first.signal });
  await until(() => upstream.open.size === 1);
  const staying = Array.from({ length: 50 }, () => edge.get("EUR"));
  await until(() => edge.received === 51);
  first.abort();
  await assertRejects(() => leaving, DOMException);
  for (const socket of upstream.open) answers(7)(socket, "");
  for (const { rate } of await Promise.all(staying)) assertEquals(rate, 7);
  assertEquals(upstream.asked, ["EUR"]);
});

test("The edge function refreshes a rate that was asked for", async () => {
  let rate = 0;
  await using edge = startEdge([(...call) => answers(++rate)(...call)], {
    refreshDelay: 10,
  });
  await until(async () => (await edge.get("EUR")).rate >= 3);
});

test("The edge function does not serve a rate that is too old", async () => {
  await using edge = startEdge([answers(1)], { maxAge: 0 });
  assertEquals((await edge.get("EUR")).rate, 1);
  edge.upstreams[0].behaviour = fails;
  assertEquals((await edge.get("EUR")).status, 502);
});

test(
  "The edge function loses none of 10 000 requests, amid faults on both sides",
  async () => {
    const rateOf = (currency: string) => parseInt(currency, 36);
    const faults = Object.values(FAULTS);
    const unreliable: Behaviour = (socket, currency) =>
      faults[rateOf(currency) % faults.length](socket, currency);
    const slow: Behaviour = async (socket, currency) => {
      await new Promise((resolve) =>
        setTimeout(resolve, rateOf(currency) % 10)
      );
      await answers(1)(socket, currency);
    };
    await using edge = startEdge([
      unreliable,
      slow,
      (socket, currency) => answers(rateOf(currency))(socket, currency),
    ], { refreshDelay: 50 });

    let sent = 0;
    let right = 0;
    await Promise.all(Array.from({ length: 50 }, async () => {
      while (sent < 10_000) {
        const n = sent++;
        const currency = currencyCode(Math.floor(n / 40));
        if (n % 100 === 0) {
          const client = new AbortController();
          const leaving = edge.get(currency, { signal: client.signal });
          setTimeout(() => client.abort(), 1);
          await leaving.catch(() => {});
        }
        const reply = await edge.get(currency);
        if (reply.currency === currency && reply.rate === rateOf(currency)) {
          right++;
        }
      }
    }));
    assertEquals(right, 10_000);
  },
  120_000,
);

test("The edge function runs on its own mock upstreams by default", async () => {
  await using edge = await spawnEdge();
  const { status, rate } = await getRate(edge.url, "EUR");
  assertEquals(status, 200);
  assert(rate > 0.9 && rate < 0.94, `${rate}`);
  assertEquals((await getRate(edge.url, "XXX")).status, 502);
  edge.kill("SIGINT");
  assertEquals((await edge.status).code, 0, edge.output());
});

test("The edge function drains within 5 s of SIGINT, also past a stuck client", async () => {
  await using upstreams = startUpstreams([stalls, answers(2), stalls]);
  await using edge = await spawnEdge({
    UPSTREAMS: upstreams.map(({ url }) => url).join(),
  });
  using stuck = await Deno.connect({ hostname: "127.0.0.1", port: edge.port });
  await stuck.write(new TextEncoder().encode("GET /rates/EUR HTTP/1.1\r\nho"));
  const reply = getRate(edge.url, "EUR");
  await until(() => upstreams[0].asked.length === 1);

  const began = performance.now();
  edge.kill("SIGINT");
  assertEquals((await reply).rate, 2);
  assertEquals((await edge.status).code, 0, edge.output());
  assertLess(performance.now() - began, 5000);
});
