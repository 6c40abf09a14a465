/** How a flow stands. One that timed out has failed. */
export type FlowState = "pending" | "completed" | "failed" | "cancelled";

/** One flow, as {@linkcode FlowClient.list} gives it. */
export interface FlowSummary {
  /** `undefined` for a flow that release 0.1.0 stored, which kept only a hash of the id. */
  id: string | undefined;
  /** How it stood when its page was read. */
  state: FlowState;
  /** When it was stored, by the server's clock. */
  createdAt: Date;
}

/** One stage of a {@linkcode FlowInspection}. Times are by the server's clock. */
export interface StageInfo {
  /** What its task sees as `this.id`. */
  id: string;
  /**
   * The method that made it. `thenApply` and `thenCombine` make a "task". `whenComplete` makes two
   * stages: a "handle" that runs the task, and a "whenComplete" that has the outcome.
   */
  kind:
    | "task"
    | "exceptionally"
    | "handle"
    | "whenComplete"
    | "allOf"
    | "anyOf"
    | "anySuccessful"
    | "delay"
    | "external"
    | "unknown";
  /** The task that it runs, if any. */
  task?: string;
  /** An external stage's name. */
  name?: string;
  /** The ids of the stages that it follows, in argument order. */
  inputs: string[];
  /** The id of the last stage of the work that its task returned. */
  returned?: string;
  /** A stage that was left unfinished when its flow ended is "cancelled". */
  state: "waiting" | "running" | "completed" | "failed" | "cancelled";
  /** What a waiting stage needs next. */
  waitingFor?:
    | "inputs"
    | "delay"
    | "runner"
    | "retry"
    | "completion"
    | "returned work";
  /** How many times its task has been started. */
  attempts: number;
  /** When it was stored. */
  createdAt: Date;
  /** When a runner last took it. */
  startedAt?: Date;
  /** When it got its outcome. */
  endedAt?: Date;
  /** When its delay, its wait to retry or its external timeout ends. */
  dueAt?: Date;
  /** What it failed with, or else what ended an earlier attempt. Each text is cut at 1000 characters. */
  error?: { name: string; message: string };
}

/** A snapshot of one flow, from {@linkcode FlowClient.inspect}. */
export interface FlowInspection {
  /** How the flow stands. */
  state: FlowState;
  /** Every stage, each after its inputs. */
  stages: StageInfo[];
  /** The stages as the source of a Mermaid flowchart. Names and errors appear as plain text. */
  toMermaid(): string;
}
