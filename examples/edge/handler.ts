import { TimeoutError } from "@latchwork/concurrent";
import type { RateService } from "./rate_service.ts";

function failure(status: number, error: string, headers = {}): Response {
  return Response.json({ error }, { status, headers });
}

/** Answers `GET /rates/EUR`. */
export async function handle(
  request: Request,
  rates: RateService,
): Promise<Response> {
  const { pathname } = new URL(request.url);
  const currency = pathname.match(/^\/rates\/([A-Z]{3})$/)?.[1];
  if (currency === undefined) {
    return failure(404, "Ask for a three-letter currency, as in /rates/EUR");
  }
  if (request.method !== "GET") {
    return failure(405, "Only GET is allowed", { allow: "GET" });
  }
  try {
    return Response.json(await rates.quote(currency));
  } catch (error) {
    if (!(error instanceof AggregateError)) throw error;
    const allLate = error.errors.every((e) => e instanceof TimeoutError);
    return failure(allLate ? 504 : 502, error.message);
  }
}
