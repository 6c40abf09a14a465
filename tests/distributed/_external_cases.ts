import { assert, assertEquals, assertRejects, assertThrows } from "@std/assert";
import { CancellationError, TimeoutError } from "../../distributed/mod.ts";
import { test } from "./_database.ts";
import {
  elapse,
  instance,
  intercepted,
  running,
  sweep,
} from "./_flow_setup.ts";
import { flow } from "./_tasks.ts";

const approval = flow.external<number>("approval");

test("An external stage is completed once, from any process, and holds no runner", async () => {
  await using it = instance();
  await using other = instance({ queue: it.queue });
  const id = await it.flows.send(approval.thenApply("add", [100]));
  assertEquals(await it.runner.drain(), 0);
  const decided = await Promise.all(
    [it, other, it, other].map(({ flows }, n) =>
      flows.complete(id, "approval", n)
    ),
  );
  assertEquals(decided.filter(Boolean).length, 1);
  assertEquals(await it.runner.drain(), 1);
  assertEquals(await it.flows.get(id), 100 + decided.indexOf(true));
  await sweep(it.queue);
  assertEquals(
    await it.flows.completeExceptionally(id, "approval", "late"),
    false,
  );
  await assertRejects(
    () => it.flows.complete(id, "other", 1),
    RangeError,
    "other",
  );
});

test("A flow that is only an external stage needs no runner", async () => {
  await using it = instance();
  const future = it.flows.submit(approval);
  const rejection = assertRejects(() => future, RangeError, "refused");
  assert(
    await it.flows.completeExceptionally(
      future.id,
      "approval",
      new RangeError("refused"),
    ),
  );
  await rejection;
});

test("An external stage times out, and a later completion loses even with no runner", async () => {
  await using it = instance();
  const timed = flow.external("approval", { timeout: 60_000 }).thenApply(
    "echo",
  );
  const [early, late, never] = await Promise.all(
    [1, 2, 3].map(() => it.flows.send(timed)),
  );
  assert(await it.flows.complete(early!, "approval", "yes"));
  await elapse(it.queue, "61 s");
  assertEquals(await it.flows.complete(late!, "approval", "yes"), false);
  await it.runner.drain();
  assertEquals(await it.flows.get(early!), "yes");
  for (const id of [late!, never!]) {
    await assertRejects(
      () => it.flows.get(id),
      TimeoutError,
      '"approval" within 60000 ms',
    );
  }
});

test("A completion after its flow's cancellation or deadline is false", async () => {
  await using it = instance();
  for (const work of [approval, approval.thenApply("echo")]) {
    const cancelled = await it.flows.send(work);
    const overdue = await it.flows.send(work, { timeout: 60_000 });
    await it.flows.cancel(cancelled);
    await elapse(it.queue, "61 s");
    for (
      const [id, Class] of [[cancelled, CancellationError], [
        overdue,
        TimeoutError,
      ]] as const
    ) {
      assertEquals(await it.flows.complete(id, "approval", 1), false);
      await assertRejects(() => it.flows.get(id), Class);
    }
  }
});

test("Of a completion and a cancellation that race, one wins", async () => {
  await using it = instance();
  for (let round = 0; round < 5; round++) {
    const id = await it.flows.send(approval);
    const [completed, cancelled] = await Promise.all([
      it.flows.complete(id, "approval", 1),
      it.flows.inspect(id).then(() => it.flows.cancel(id)),
    ]);
    assertEquals(cancelled, !completed);
    assertEquals(
      (await it.flows.inspect(id)).state,
      completed ? "completed" : "cancelled",
    );
  }
});

test("A completion stands though its answer is lost, or its process dies after it", async () => {
  let settles = 0;
  await using doomed = instance({
    boss: intercepted(["settle", "unblock"], async (call, name) => {
      if (name === "unblock") throw new Error("killed");
      const result = await call();
      if (settles++ === 0) throw new Error("connection reset");
      return result;
    }),
  });
  const id = await doomed.flows.send(approval.thenApply("add", [1]));
  assert(await doomed.flows.complete(id, "approval", 1));
  await using heir = instance({ queue: doomed.queue });
  assertEquals([await heir.runner.drain(), await heir.flows.get(id)], [1, 2]);
});

test("An external stage that a task returns exists only from then on", async () => {
  await using it = instance();
  const id = await it.flows.send(
    flow.task("ask", [0, "later"]).thenApply("list"),
  );
  await assertRejects(
    () => it.flows.complete(id, "later", 1),
    RangeError,
    "not yet",
  );
  await it.runner.drain();
  assert(await it.flows.complete(id, "later", new Date(5)));
  await it.runner.drain();
  assertEquals(await it.flows.get(id), [new Date(5)]);
});

test("A flow uses an external stage's name once", async () => {
  await using it = running();
  const twice = flow.allOf([approval, flow.external("approval")]);
  assertThrows(() => it.flows.send(twice), RangeError, '"approval"');
  const future = it.flows.submit(
    flow.allOf([approval, approval]).thenApply("ask", ["approval"]),
  );
  const rejection = assertRejects(
    () => future,
    RangeError,
    "a name of its own",
  );
  await it.flows.complete(future.id, "approval", 1);
  await rejection;
  assertEquals(it.errors, []);
});

test("FlowClient.complete() refuses an unknown flow or a bad value, and decides nothing", async () => {
  await using it = instance();
  await assertRejects(
    () => it.flows.complete("absent", "approval", 1),
    RangeError,
    "absent",
  );
  const id = await it.flows.send(approval);
  assertThrows(
    () => it.flows.complete(id, "approval", () => {}),
    TypeError,
    "a function",
  );
  assertThrows(() => it.flows.complete(id, 1 as never, 1), TypeError, "name");
  assert(await it.flows.complete(id, "approval", 1));
});
