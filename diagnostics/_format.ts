// A dump as text.

import {
  formatDuration,
  formatSite,
  formatTask,
} from "../_internal/hangs/cycles.ts";
import type {
  Dump,
  ExecutorDump,
  HoldDump,
  ThreadDump,
  WaitDump,
} from "./types.ts";

const STATES = {
  "queued": "is queued",
  "running": "is running",
  "waiting": "is waiting",
  "unread stream": "is a stream that waits for its reader",
};

function indent(lines: string[]): string[] {
  return lines.map((line) => `  ${line}`);
}

function capitalize(text: string): string {
  return text[0]!.toUpperCase() + text.slice(1);
}

function formatHold({ lock, isRead, age, at }: HoldDump): string {
  const since = age === undefined ? "" : `, taken ${formatDuration(age)} ago`;
  return `holds ${lock}${isRead ? " for reading" : ""}${since}${
    formatSite(at)
  }`;
}

function formatWait(wait: WaitDump): string[] {
  const { task, isBlocking, age, action, primitive, at, holds, heldBy } = wait;
  return [
    `${formatTask(task)} has ${isBlocking ? "blocked" : "waited"} for ${
      formatDuration(age)
    } to ${action} ${primitive}${wait.isRead ? " for reading" : ""}${
      formatSite(at)
    }${wait.isTimed ? ", with a time limit" : ""}`,
    ...indent([
      ...heldBy.length > 0 ? [`which is held by ${heldBy.join(" and ")}`] : [],
      ...holds.map((lock) => `while it holds ${lock}`),
    ]),
  ];
}

function formatThread({ name, holds, waits }: ThreadDump): string[] {
  const lines = [...holds.map(formatHold), ...waits.flatMap(formatWait)];
  return [
    `${capitalize(name)}:`,
    ...indent(lines.length > 0 ? lines : ["has no wait in this library"]),
  ];
}

function formatExecutor(
  { kind, isShutdown, running, queued, tasks }: ExecutorDump,
): string[] {
  const more = running + queued - tasks.length;
  return [
    `${kind}, ${
      isShutdown ? "shut down, " : ""
    }${running} running, ${queued} queued:`,
    ...indent([
      ...tasks.map(({ name, state, thread }) =>
        `${formatTask(name)}${thread === undefined ? "" : ` on ${thread}`} ${
          STATES[state]
        }`
      ),
      ...more > 0 ? [`and ${more} more`] : [],
      ...tasks.length === 0 ? ["has no task"] : [],
    ]),
  ];
}

export function formatDump(
  { threads, executors, cycles }: Omit<Dump, "toString">,
): string {
  return [
    ...cycles.map((cycle) => ["Possible deadlock:", ...indent(cycle)]),
    ...threads.map(formatThread),
    ...executors.map(formatExecutor),
  ].map((lines) => lines.join("\n")).join("\n\n");
}
