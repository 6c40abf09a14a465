import { assert, assertEquals, assertFalse, assertThrows } from "@std/assert";
import { DeadlockError, Once, TimeoutError } from "../../sync/mod.ts";
import {
  EXITS,
  fails,
  KINDS,
  Line,
  type Manner,
  note,
  notes,
  sleep,
  test,
  threadFor,
  times,
  wait,
  WAITER,
  words,
} from "./_support.ts";

async function initialise(manner: Manner, once: Once, log: Int32Array) {
  await wait(manner, once, "run", [() => note(log, 1)]);
  return once.isDone;
}

/** A `Once` whose first initialiser is running. */
function running() {
  const once = new Once({ name: "setup" });
  const { promise, resolve, reject } = Promise.withResolvers<void>();
  const first = once.run(() => promise);
  const line = new Line(() =>
    Number(Deno.inspect(once).match(/(\d+) waiting/)![1])
  );
  return { once, first, resolve, reject, line, log: words(8) };
}

test("Once makes every kind of caller wait for the one that runs", async () => {
  const { once, first, resolve, line, log } = running();
  for (const kind of KINDS) await line.add(kind, initialise, once, log);
  assertFalse(once.isDone);
  resolve();
  await first;
  assertEquals(await line.all(), [true, true, true]);
  await once.run(() => note(log, 2));
  once.runSync(() => note(log, 3));
  assertEquals(notes(log), []);
});

test("Once lets exactly one waiter try after a failure", async () => {
  const { once, first, reject, line, log } = running();
  for (const kind of KINDS) await line.add(kind, initialise, once, log);
  reject(new RangeError());
  await fails(first, RangeError);
  assertEquals([await line.all(), notes(log)], [[true, true, true], [1]]);
});

for (const kind of KINDS) {
  for (const exit of EXITS) {
    test(`Once goes on after the ${exit} of ${WAITER[kind]}`, async () => {
      const { once, first, resolve, line, log } = running();
      await (await line.addLeaver(kind, exit, initialise, once, log))();
      resolve();
      await first;
      assertEquals([once.isDone, notes(log)], [true, []]);
    });
  }
}

test("Once runs one of many racing initialisers", async () => {
  const kinds = [...KINDS, ...KINDS];
  const runners = await Promise.all(kinds.map(threadFor));
  for (let round = 0; round < 20; round++) {
    const [once, log] = [new Once(), words(8)];
    await Promise.all(
      runners.map((runner, index) =>
        runner.run(
          initialise,
          { blocking: kinds[index] === "blocking" },
          once,
          log,
        )
      ),
    );
    assertEquals(notes(log), [1]);
  }
});

test("Once.run() starts one of the async initialisers of one tick", async () => {
  const once = new Once();
  let runs = 0;
  await Promise.all(
    times(5, () => once.run(() => (runs++, sleep()), { timeout: 20_000 })),
  );
  assertEquals(runs, 1);
});

test("Once.runSync() is not done after a throw or a thenable", () => {
  const once = new Once();
  assertThrows(() => once.runSync(() => JSON.parse("") as void), SyntaxError);
  // @ts-expect-error: the types refuse it too
  assertThrows(() => once.runSync(() => Promise.resolve()), TypeError);
  assertFalse(once.isDone);
  once.runSync(() => {});
  assert(once.isDone);
});

test("Once reports an initialiser that waits for itself", async () => {
  const once = new Once({ name: "setup" });
  const noop = () => {};
  assertThrows(
    () => once.runSync(() => once.runSync(noop)),
    DeadlockError,
    "setup",
  );
  await fails(
    once.run(() => sleep().then(() => once.run(noop))),
    DeadlockError,
  );
  await fails(once.run(() => once.runSync(noop)), DeadlockError);
  assertFalse(once.isDone);
});

test("Once names itself to a caller that cannot wait", async () => {
  const { once, first, resolve } = running();
  assertThrows(() => once.runSync(() => {}), DeadlockError, "setup");
  await fails(once.run(() => {}, { timeout: 1 }), TimeoutError, "setup");
  resolve();
  await first;
});
