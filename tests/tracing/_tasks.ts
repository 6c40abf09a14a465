import { context, propagation, trace } from "@opentelemetry/api";
import { FlowBuilder } from "../../distributed/mod.ts";
import { defineTasks } from "../../mod.ts";

function mark(name: string) {
  trace.getTracer("test").startSpan(name).end();
}

const functions = {
  mark,
  markRange: (_start: number, _end: number, name: string) => mark(name),
  async markLater(name: string) {
    await new Promise((resolve) => setTimeout(resolve, 1));
    mark(name);
  },
  async *markItems(name: string) {
    for (let i = 0; i < 3; i++) yield mark(name);
  },
  markAfter: (_input: unknown, name: string) => mark(name),
  markInReturnedFlow: (name: string): unknown => flow.task("mark", [name]),
  markAndFail(name: string) {
    mark(name);
    throw new Error("planned");
  },
  tenant: () =>
    propagation.getBaggage(context.active())?.getEntry("tenant")?.value,
  isRecording: () => trace.getActiveSpan()?.isRecording(),
};

const tasks = defineTasks(import.meta.url, functions);
export const flow = new FlowBuilder(tasks);
export default tasks;
