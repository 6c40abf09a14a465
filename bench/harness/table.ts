// Judges results, and writes them as Markdown.

import {
  atATenth,
  median,
  OURS,
  type Result,
  type Row,
  type Target,
  type Unit,
} from "./row.ts";

/** Our cost over that of a floor: the median of the rounds' own ratios, so that drift cancels. */
export function ratio({ samples }: Result, floor: string): number {
  const theirs = samples.get(floor)!;
  return median(samples.get(OURS)!.map((ours, i) => ours / theirs[i]!));
}

/** How many times as much an operation of `contender` costs as at a tenth of the size. */
function growthOf({ samples }: Result, contender: string): number {
  const small = samples.get(atATenth(contender))!;
  return median(samples.get(contender)!.map((large, i) => large / small[i]!));
}

export function holds(result: Result, target: Target): boolean {
  if ("under" in target) {
    return median(result.samples.get(OURS)!) < target.under;
  }
  if ("growsLike" in target) {
    return growthOf(result, OURS) <=
      target.atMost * growthOf(result, target.growsLike);
  }
  const limit = "atMost" in target ? target.atMost : 1 / target.faster;
  return ratio(result, target.against) <= limit;
}

export function rounded(value: number): string {
  return value.toLocaleString("en", { maximumSignificantDigits: 3 })
    .replaceAll(",", " ");
}

function figure(value: number, unit: Unit): string {
  if (unit === "%") return `${value.toFixed(2)}%`;
  if (unit === "ns" && value >= 1e6) return `${rounded(value / 1e6)} ms`;
  if (unit === "ns" && value >= 1e3) return `${rounded(value / 1e3)} µs`;
  return `${rounded(value)} ${unit}`;
}

function ratioText(result: Result, floor: string): string {
  const value = ratio(result, floor);
  const isSpeedUp = result.row.targets?.some((target) =>
    "faster" in target && target.against === floor
  );
  if (!isSpeedUp) return `${rounded(value)} × ${floor}`;
  return value <= 1
    ? `${rounded(1 / value)} × faster than ${floor}`
    : `${rounded(value)} × slower than ${floor}`;
}

/** The floors that a row's ratios stand for: those of its targets, or else the first. */
function floorsShown({ floors = {}, targets = [] }: Row): string[] {
  const names = Object.keys(floors);
  if (targets.some((target) => "growsLike" in target)) return names;
  const judged = targets.flatMap((it) => "against" in it ? [it.against] : []);
  return judged.length > 0 ? judged : names.slice(0, 1);
}

function ratiosText(result: Result): string {
  const { targets = [] } = result.row;
  const reference = targets.find((target) => "growsLike" in target)?.growsLike;
  if (reference === undefined) {
    return floorsShown(result.row).map((floor) => ratioText(result, floor))
      .join(
        "; ",
      );
  }
  const [ours, theirs] = [OURS, reference].map((name) =>
    rounded(growthOf(result, name))
  );
  return `grows ${ours} ×; ${reference} grows ${theirs} ×`;
}

function targetText(target: Target, unit: Unit): string {
  if ("under" in target) {
    return `under ${target.under}${unit === "%" ? "" : " "}${unit}`;
  }
  if ("growsLike" in target) return `≤ ${target.atMost} × as steep`;
  if ("atMost" in target) return `≤ ${target.atMost}`;
  return target.faster === 1 ? "faster" : `≥ ${target.faster}`;
}

function line(cells: string[]): string {
  return `| ${cells.join(" | ")} |`;
}

export const TABLE_HEAD: string = [
  line(["Work", OURS, "Ratio", "Target"]),
  line(Array(4).fill("---")),
].join("\n");

export function tableLine(result: Result): string {
  const { row: { work, targets = [] }, unit, samples } = result;
  return line([
    work,
    figure(median(samples.get(OURS)!), unit),
    ratiosText(result),
    targets.map((target) =>
      targetText(target, unit) + (holds(result, target) ? "" : ": **missed**")
    ).join("; "),
  ]);
}

/** A line for each row that has figures of other contenders, or left one out. */
export function others(results: Result[]): string {
  return results.flatMap(({ row, samples, unit }) => {
    const shown = new Set(floorsShown(row));
    const parts = [
      ...[...samples]
        .filter(([name]) => !name.startsWith(OURS) && !shown.has(name))
        .map(([name, values]) => `${name} ${figure(median(values), unit)}`),
      ...Object.entries(row.leftOut ?? {})
        .map(([name, reason]) => `${name} is left out, as ${reason}`),
    ];
    return parts.length > 0 ? [`- ${row.work}: ${parts.join("; ")}.`] : [];
  }).join("\n");
}
