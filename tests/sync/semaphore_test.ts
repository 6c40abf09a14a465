import { assert, assertEquals } from "@std/assert";
import { Semaphore } from "../../sync/mod.ts";
import {
  Aborted,
  EXITS,
  KINDS,
  Line,
  type Manner,
  POLICIES,
  sleep,
  test,
  times,
  wait,
  WAITER,
} from "./_support.ts";

async function take(manner: Manner, semaphore: Semaphore, permits: number) {
  await wait(manner, semaphore, "acquire", [], { permits });
}

for (const [policy, fair] of POLICIES) {
  test(`Semaphore (${policy}) counts what is taken and given back`, async () => {
    const semaphore = new Semaphore(6, { fair });
    {
      using _one = await semaphore.acquire();
      using _two = semaphore.acquireSync({ permits: 2 });
      assertEquals(semaphore.tryAcquire({ permits: 4 }), undefined);
      using three = semaphore.tryAcquire({ permits: 3 })!;
      assertEquals(semaphore.availablePermits, 0);
      three.release();
      assertEquals(semaphore.availablePermits, 3);
    }
    semaphore.release(4);
    semaphore.release();
    assertEquals(semaphore.availablePermits, 11);
  });

  test(`Semaphore (${policy}) serves every kind of waiter from one release`, async () => {
    const semaphore = new Semaphore(0, { fair });
    const line = new Line(semaphore);
    for (const [index, kind] of [...KINDS, ...KINDS].entries()) {
      await line.add(kind, take, semaphore, index + 1);
    }
    semaphore.release(22);
    await line.all();
    assertEquals(semaphore.availablePermits, 1);
  });

  test(`Semaphore (${policy}) loses no permit when an abort races a release`, async () => {
    for (let delay = 0; delay < 8; delay++) {
      const semaphore = new Semaphore(0, { fair });
      if (delay % 2) semaphore.toHandle();
      const controller = new AbortController();
      const racer = semaphore.acquire({ signal: controller.signal }).then(
        (permit) => permit.release(),
        (error) => assert(error instanceof Aborted),
      );
      const next = semaphore.acquire();
      semaphore.release();
      for (let i = 1; i < delay; i += 2) await 0;
      controller.abort(new Aborted());
      await Promise.all([racer, next]);
      assertEquals([semaphore.availablePermits, semaphore.queueLength], [0, 0]);
    }
  });
}

for (const kind of KINDS) {
  test(`Semaphore serves a small request behind a large one, each from ${WAITER[kind]}`, async () => {
    const semaphore = new Semaphore(0);
    const line = new Line(semaphore);
    const large = await line.add(kind, take, semaphore, 2);
    const small = await line.add(kind, take, semaphore, 1);
    semaphore.release();
    await small.done;
    semaphore.release();
    semaphore.tryAcquire()!.release();
    semaphore.release();
    await large.done;
  });

  for (const exit of EXITS) {
    test(`Semaphore (fair) serves the next after the ${exit} of ${WAITER[kind]}`, async () => {
      const semaphore = new Semaphore(1, { fair: true });
      const line = new Line(semaphore);
      const leave = await line.addLeaver(kind, exit, take, semaphore, 2);
      await line.add(kind, take, semaphore, 1);
      await Promise.all([leave(), line.all()]);
      assertEquals(semaphore.availablePermits, 0);
    });
  }
}

test("Semaphore (fair) grants in arrival order, whatever each asks for", async () => {
  const semaphore = new Semaphore(1, { fair: true });
  const line = new Line(semaphore);
  const waiters = [];
  for (const [index, kind] of [...KINDS, ...KINDS].entries()) {
    waiters.push(await line.add(kind, take, semaphore, index % 2 ? 1 : 2));
  }
  await sleep(5);
  assertEquals([semaphore.tryAcquire(), semaphore.queueLength], [undefined, 6]);
  for (const [index, waiter] of waiters.entries()) {
    semaphore.release(index > 0 && index % 2 === 0 ? 2 : 1);
    await waiter.done;
    assertEquals(semaphore.queueLength, 5 - index);
  }
});

test("Semaphore serves 1 000 different requests of one thread", async () => {
  for (const [, fair] of POLICIES) {
    const semaphore = new Semaphore(0, { fair });
    semaphore.toHandle();
    const all = times(
      1000,
      (index) => semaphore.acquire({ permits: 1000 - index }),
    );
    if (!fair) {
      semaphore.release();
      (await all[999]).release();
    }
    semaphore.release(fair ? 1000 : 999);
    await Promise.all(
      all.slice(0, fair ? 1000 : 999).map(async (permit) =>
        (await permit).release()
      ),
    );
    assertEquals(semaphore.availablePermits, 1000);
  }
});

test("Semaphore (fair) keeps its thread's async order around a blocking acquire", async () => {
  const semaphore = new Semaphore(0, { fair: true });
  const order: number[] = [];
  const use = async (id: number) => {
    using _permit = await semaphore.acquire();
    order.push(id);
  };
  const first = use(1);
  semaphore.release();
  semaphore.acquireSync().release();
  await Promise.all([first, use(2)]);
  assertEquals(order, [1, 2]);
});
