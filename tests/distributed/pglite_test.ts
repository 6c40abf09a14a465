import { test } from "../_support/deadline.ts";
import { runCases } from "./_database.ts";
import "./_postgres_lease_store_cases.ts";
import "./_flow_cases.ts";
import "./_flow_client_cases.ts";
import "./_flow_runner_cases.ts";

test("On PGlite", runCases, 240_000);
