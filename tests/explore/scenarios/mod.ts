import { defaultExportsOf } from "../folder.ts";
import type { Scenario } from "../scenario.ts";

export default await defaultExportsOf<Scenario>("scenarios/");
