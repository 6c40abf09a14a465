import { assertEquals } from "@std/assert";
import { test } from "../_support/deadline.ts";
import { deno, serve } from "../_support/project.ts";

interface Span {
  name: string;
  traceId: string;
  spanId: string;
  parentSpanId?: string;
}

const CHILDREN = {
  submit: 1,
  rival: 1,
  limit: 1,
  mapRange: 3,
  broadcast: 2,
  map: 3,
  batch: 3,
  stream: 3,
  callSync: 1,
  retry: 2,
  flow: 2,
  returned: 1,
  reader: 0,
  runner: 0,
};

test("Deno exports a task's spans as children of its submitter's", async () => {
  const spans: Span[] = [];
  await using collector = serve(async (request) => {
    const { resourceSpans = [] } = await request.json();
    for (const { scopeSpans } of resourceSpans) {
      // pg-boss starts spans too.
      for (const group of scopeSpans) {
        if (group.scope.name === "test") spans.push(...group.spans);
      }
    }
    return Response.json({});
  });
  await deno([
    "run",
    "-A",
    "--v8-flags=--no-wasm-tier-up,--no-wasm-dynamic-tiering",
    "--import-map=tests/_adapters/import_map.json",
    "tests/tracing/_program.ts",
  ], {
    env: {
      OTEL_DENO: "true",
      OTEL_EXPORTER_OTLP_ENDPOINT: collector.url,
      OTEL_EXPORTER_OTLP_PROTOCOL: "http/json",
    },
  });

  for (const mode of ["workers", "inline"]) {
    for (const [call, count] of Object.entries(CHILDREN)) {
      const parent = spans.find(({ name }) => name === `${mode} ${call}`)!;
      const children = spans.filter((span) =>
        span.traceId === parent.traceId && span.parentSpanId === parent.spanId
      );
      assertEquals(
        children.map(({ name }) => name),
        Array(count).fill(`under ${parent.name}`),
        parent.name,
      );
    }
  }
  assertEquals(
    spans.filter(({ name }) => name === "alone").map((s) => !s.parentSpanId),
    Array(6).fill(true),
  );
});
