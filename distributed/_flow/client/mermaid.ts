// Draws a flow as a Mermaid flowchart.

import type { StageInfo } from "../../flow_inspection.ts";

const LONGEST_LINE = 120;

const COLOURS: Record<StageInfo["state"], string> = {
  waiting: "fill:#fff,stroke:#888",
  running: "fill:#dbeafe,stroke:#2563eb",
  completed: "fill:#dcfce7,stroke:#16a34a",
  failed: "fill:#fee2e2,stroke:#dc2626",
  cancelled: "fill:#e5e5e5,stroke:#888",
};

/**
 * What Mermaid, Markdown or HTML could take for syntax: all but letters, digits, spaces, commas,
 * and `_` `-` `.` inside a word. Mermaid also finds "direction LR" anywhere on a line.
 */
const UNSAFE =
  /(?<![\p{L}\d])[_.-]|[_.-](?![\p{L}\d])|[^\p{L}\d ,_.-]|(?<=direction) /gu;

/** Gives one line of plain text, with each unsafe character as an entity code. */
function escape(text: string): string {
  const line = text.replace(/[\s\p{Cc}]+/gu, " ").trim();
  const cut = line.length > LONGEST_LINE
    ? `${line.slice(0, LONGEST_LINE)}…`
    : line;
  return cut.toWellFormed()
    .replace(UNSAFE, (character) => `#${character.codePointAt(0)};`);
}

function labelOf(stage: StageInfo): string {
  const { kind, task, name, state, waitingFor, attempts, error } = stage;
  const title = kind === "task" ? task! : `${kind} ${task ?? name ?? ""}`;
  const status = (waitingFor ? `waiting for ${waitingFor}` : state) +
    (attempts > 1 ? `, ${attempts} attempts` : "");
  const lines = [title, status];
  if (error) lines.push(`${error.name} ${error.message}`);
  return lines.map(escape).join("<br>");
}

/** A dotted arrow leads from returned work to the stage whose task returned it. */
export function toMermaid(stages: readonly StageInfo[]): string {
  const nodes = new Map(stages.map(({ id }, index) => [id, `s${index + 1}`]));
  const lines = stages.map((stage) =>
    `${nodes.get(stage.id)}["${labelOf(stage)}"]`
  );
  for (const { id, inputs, returned } of stages) {
    const draw = (from: string | undefined, arrow: string) => {
      const node = from && nodes.get(from);
      if (node) lines.push(`${node} ${arrow} ${nodes.get(id)}`);
    };
    for (const input of new Set(inputs)) draw(input, "-->");
    draw(returned, "-.->");
  }
  for (const [state, members] of Map.groupBy(stages, ({ state }) => state)) {
    lines.push(
      `classDef ${state} ${COLOURS[state]},color:#000`,
      `class ${members.map(({ id }) => nodes.get(id))} ${state}`,
    );
  }
  return ["flowchart TD", ...lines].join("\n  ");
}
