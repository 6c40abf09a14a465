// Draws each row that has a target as a bar: our speed over its floor's, on a log scale.

import { median, OURS, type Result } from "./row.ts";
import { holds, ratio, rounded } from "./table.ts";

const WIDTH = 900;
const [PLOT_LEFT, PLOT_RIGHT, PLOT_TOP] = [400, 760, 84];
const ROW_HEIGHT = 36;
const TICKS = [1 / 64, 1 / 16, 1 / 4, 1, 4, 16, 64];

// The chart has its own background, as a page's theme need not be the one that the system prefers.
const STYLE = `
svg { --page: #fff; --ink: #1f2328; --soft: #59636e; --grid: #d8dee4; --met: #2f7de1; --missed: #d9730d }
@media (prefers-color-scheme: dark) {
  svg { --page: #0d1117; --ink: #e6edf3; --soft: #9da7b3; --grid: #30363d }
}
text { font: 13px system-ui, sans-serif; fill: var(--ink) }
.title { font-size: 16px; font-weight: 600 }
.soft { font-size: 11px; fill: var(--soft) }
.page { fill: var(--page) }
.grid { fill: var(--grid) }
.met { fill: var(--met) }
.missed { fill: var(--missed) }
.target { fill: var(--ink) }
.peer { fill: var(--page); stroke: var(--soft); stroke-width: 1.5 }`;

/** A speed beyond the scale is drawn at its edge. */
function xOf(speed: number): number {
  const share = (Math.log(speed) / Math.log(TICKS.at(-1)!) + 1) / 2;
  const clamped = Math.min(Math.max(share, 0), 1);
  return Math.round(PLOT_LEFT + clamped * (PLOT_RIGHT - PLOT_LEFT));
}

function text(x: number, y: number, words: string, attributes = ""): string {
  const escaped = words.replaceAll("`", "").replaceAll("&", "&amp;")
    .replaceAll("<", "&lt;");
  return `<text x="${x}" y="${y}" ${attributes}>${escaped}</text>`;
}

/** A rectangle between two x positions, centred on `y`. */
function bar(kind: string, from: number, to: number, y: number, height = 14) {
  const [x, width] = [Math.min(from, to), Math.max(Math.abs(to - from), 1)];
  const top = y - height / 2;
  return `<rect class="${kind}" x="${x}" y="${top}" width="${width}" height="${height}"/>`;
}

const targetMark = (x: number, y: number) => bar("target", x - 1, x + 1, y, 22);
const peerMark = (x: number, y: number) =>
  `<circle class="peer" cx="${x}" cy="${y}" r="3.5"/>`;

function drawRow(result: Result, y: number): string[] {
  const { row, samples } = result;
  const target = row.targets![0]!;
  if (!("against" in target)) {
    throw new Error(`${row.name} has no ratio to draw`);
  }
  const speed = 1 / ratio(result, target.against);
  const goal = "faster" in target ? target.faster : 1 / target.atMost;
  const floor = median(samples.get(target.against)!);
  const peers = [...samples].filter(([name]) =>
    name !== OURS && name !== target.against
  );
  const verdict = speed >= 1
    ? `${rounded(speed)} × faster`
    : `${rounded(1 / speed)} × slower`;
  return [
    text(16, y - 1, row.work),
    text(16, y + 12, `against ${target.against}`, 'class="soft"'),
    bar(holds(result, target) ? "met" : "missed", xOf(1), xOf(speed), y),
    targetMark(xOf(goal), y),
    ...peers.map(([, times]) => peerMark(xOf(floor / median(times)), y)),
    text(WIDTH - 16, y + 4, verdict, 'text-anchor="end"'),
  ];
}

export function chart(results: Result[]): string {
  const drawn = results.filter(({ row }) =>
    row.targets?.[0] && "against" in row.targets[0]
  );
  const plotHeight = drawn.length * ROW_HEIGHT;
  const height = PLOT_TOP + plotHeight + 12;
  const title = `${OURS}'s speed beside each floor (right is faster)`;
  return [
    `<svg xmlns="http://www.w3.org/2000/svg" width="${WIDTH}" height="${height}" viewBox="0 0 ${WIDTH} ${height}" role="img">`,
    `<title>${title}</title><style>${STYLE}</style>`,
    `<rect class="page" width="${WIDTH}" height="${height}" rx="8"/>`,
    text(16, 28, title, 'class="title"'),
    bar("met", 16, 30, 48) + text(36, 52, "target met"),
    bar("missed", 126, 140, 48) + text(146, 52, "target missed"),
    targetMark(262, 48) + text(272, 52, "target"),
    peerMark(338, 48) + text(348, 52, "a peer, or another floor"),
    ...TICKS.flatMap((tick) => [
      bar("grid", xOf(tick), xOf(tick), PLOT_TOP + plotHeight / 2, plotHeight),
      text(
        xOf(tick),
        PLOT_TOP - 8,
        tick < 1 ? `1/${1 / tick}` : `${tick} ×`,
        'class="soft" text-anchor="middle"',
      ),
    ]),
    ...drawn.flatMap((result, i) =>
      drawRow(result, PLOT_TOP + (i + 0.5) * ROW_HEIGHT)
    ),
    "</svg>\n",
  ].join("\n");
}
