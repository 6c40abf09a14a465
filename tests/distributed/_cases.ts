import "./_postgres_lease_store_cases.ts";
import "./_flow_cases.ts";
import "./_flow_client_cases.ts";
import "./_flow_runner_cases.ts";
import "./_stage_cases.ts";
import "./_external_cases.ts";
import "./_inspection_cases.ts";
import "./_upkeep_cases.ts";
import "./_fn_flow_cases.ts";
import "./_release_cases.ts";

export { BOSS_OPTIONS, runCases } from "./_database.ts";
