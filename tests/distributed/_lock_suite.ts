// What must hold on every store. It runs on Deno KV, PGlite and PostgreSQL.

import {
  assert,
  assertEquals,
  assertInstanceOf,
  assertRejects,
} from "@std/assert";
import { TimeoutError } from "../../_internal/errors.ts";
import {
  DistributedLock,
  LeaseLostError,
  type LeaseStore,
  oncePerTick,
} from "../../distributed/mod.ts";
import { until } from "../_support/deadline.ts";

/** Gives a new store on one database each time, as another process would have. */
export type Connect = () => LeaseStore;

/** `store`, with some methods replaced. */
export function altered(store: LeaseStore, changes: Partial<LeaseStore>) {
  return {
    acquire: store.acquire.bind(store),
    renew: store.renew.bind(store),
    release: store.release.bind(store),
    advance: store.advance.bind(store),
    hasReached: store.hasReached.bind(store),
    ...changes,
  };
}

export function lockSuite(
  kind: string,
  test: (name: string, body: () => Promise<void>) => void,
  withDatabase: (body: (connect: Connect) => Promise<void>) => Promise<void>,
) {
  const scenario = (
    title: string,
    body: (connect: Connect, name: string) => Promise<void>,
  ) =>
    test(
      `${title} (${kind})`,
      () => withDatabase((connect) => body(connect, crypto.randomUUID())),
    );

  scenario(
    "DistributedLock excludes, with tokens that grow",
    async (connect, name) => {
      const tokens: number[] = [];
      let total = 0;
      await Promise.all([1, 2, 3, 4].flatMap(() => {
        const lock = new DistributedLock(connect(), name);
        return Array.from(
          { length: 5 },
          () =>
            lock.withLock(async ({ token }) => {
              const seen = total;
              await new Promise((resolve) => setTimeout(resolve, 1));
              total = seen + 1;
              tokens.push(token);
            }),
        );
      }));
      assertEquals(total, 20);
      assertEquals(tokens, Array.from({ length: 20 }, (_, i) => i + 1));
    },
  );

  scenario(
    "DistributedLock refuses others until it is released",
    async (connect, name) => {
      const other = new DistributedLock(connect(), name);
      {
        await using _guard = await new DistributedLock(connect(), name).lock();
        assertEquals(await other.tryLock(), undefined);
        await assertRejects(
          () => other.lock({ timeout: 0 }),
          TimeoutError,
          name,
        );
        await assertRejects(() => other.lock({ timeout: 20 }), TimeoutError);
        await using apart = await new DistributedLock(connect(), `${name}!`)
          .tryLock();
        assertEquals(apart?.token, 1);
      }
      await using guard = await other.lock({ timeout: 0 });
      assertEquals(guard.token, 2);
    },
  );

  scenario(
    "DistributedLock renews its lease past its length",
    async (connect, name) => {
      const store = connect();
      let renewals = 0;
      const counted = altered(store, {
        renew: (...args) => (renewals++, store.renew(...args)),
      });
      const other = new DistributedLock(connect(), name);
      await using guard = await new DistributedLock(counted, name, {
        lease: 1500,
      })
        .lock();
      await until(async () => {
        assertEquals(await other.tryLock(), undefined);
        return renewals > 4;
      });
      assert(guard.isHeld);
    },
  );

  scenario(
    "DistributedLock aborts a cut-off holder before it passes on",
    async (connect, name) => {
      const cutOff = altered(connect(), { renew: () => new Promise(() => {}) });
      const first = await new DistributedLock(cutOff, name, { lease: 600 })
        .lock();
      const { signal } = first;
      await using second = await new DistributedLock(connect(), name).lock();
      assertInstanceOf(signal.reason, LeaseLostError);
      assert(second.token > first.token);
      await assertRejects(() => first.unlock(), LeaseLostError, name);
      assertEquals(
        await new DistributedLock(connect(), name).tryLock(),
        undefined,
      );
    },
  );

  scenario(
    "LeaseStore keeps a lease for its duration, then for its heir alone",
    async (connect, name) => {
      const [old, heir] = [connect(), connect()];
      const start = performance.now();
      assertEquals(await old.acquire(name, "old", 200), 1);
      await until(async () => await heir.acquire(name, "heir", 60_000) === 2);
      assert(performance.now() - start >= 199);
      assertEquals(await old.renew(name, "old", 200), false);
      await old.release(name, "old");
      assertEquals(await old.acquire(name, "old", 200), undefined);
      assertEquals(await heir.acquire(name, "heir", 60_000), 2);
      await heir.release(name, "heir");
      assertEquals(await heir.renew(name, "heir", 200), false);
      assertEquals(await old.renew(`${name}?`, "old", 200), false);
    },
  );

  scenario(
    "LeaseStore.advance() lets one caller reach each tick",
    async (connect, name) => {
      const race = async (tick: number) =>
        (await Promise.all([1, 2, 3].map(() => connect().advance(name, tick))))
          .filter(Boolean).length;
      assertEquals(await connect().hasReached(name, 0), false);
      assertEquals([await race(0), await race(2e12), await race(5)], [1, 1, 0]);
      assertEquals(await connect().acquire(name, "a", 1000), 1);
      assertEquals(await connect().hasReached(name, 2e12), true);
      assertEquals(await connect().hasReached(name, 2e12 + 1), false);
      assertEquals(await race(2e12 + 1), 1);
      assertEquals(await connect().acquire(name, "b", 1000), undefined);
    },
  );

  scenario(
    "DistributedLock takes any text as a name",
    async (connect, name) => {
      const names = [
        `${name}'); DROP TABLE latchwork_lease; --`,
        `${name} $1 \\ "🔒"`,
        name + Array.from(
          { length: 512 - name.length },
          (_, i) => String.fromCharCode(0x4e00 + i * 37),
        ).join(""),
      ];
      for (const name of names) {
        await using guard = await new DistributedLock(connect(), name).lock();
        assertEquals(guard.token, 1);
        const other = new DistributedLock(connect(), name);
        assertEquals(await other.tryLock(), undefined);
      }
    },
  );

  scenario(
    "oncePerTick() runs a tick on one instance of three",
    async (connect, name) => {
      const ticks: number[] = [];
      const period = 365 * 86_400_000;
      await Promise.all(
        [1, 2, 3].map(() =>
          oncePerTick(connect(), (_, tick) => ticks.push(tick), {
            name,
            period,
          })()
        ),
      );
      assertEquals(ticks, [Math.floor(Date.now() / period) * period]);
    },
  );
}
