import { assertEquals, assertRejects, assertThrows } from "@std/assert";
import { FakeTime } from "@std/testing/time";
import { type KvClient, KvLeaseStore } from "../../distributed/mod.ts";
import { test } from "../_support/deadline.ts";
import { lockSuite } from "./_lock_suite.ts";

lockSuite("Deno KV", test, async (body) => {
  using kv = await Deno.openKv(":memory:");
  await body(() => new KvLeaseStore(kv));
});

type Commit = () => Promise<{ ok: boolean }>;

function withCommits(
  kv: Deno.Kv,
  send: (commit: Commit) => ReturnType<Commit>,
): KvClient {
  return {
    get: (key) => kv.get(key),
    atomic: () => ({
      check: (check) => ({
        set: (key, value) => ({
          commit: () =>
            send(() => kv.atomic().check(check).set(key, value).commit()),
        }),
      }),
    }),
  };
}

test("KvLeaseStore knows its own write when a commit is sent twice", async () => {
  using kv = await Deno.openKv(":memory:");
  const store = new KvLeaseStore(
    withCommits(kv, (commit) => commit().then(commit)),
  );
  assertEquals(await store.acquire("a", "me", 1000), 1);
  assertEquals(await store.renew("a", "me", 1000), true);
  assertEquals(await store.advance("a", 7), true);
  assertEquals(await store.advance("a", 7), false);
});

test("KvLeaseStore waits out a locked file, and no other error", async () => {
  using kv = await Deno.openKv(":memory:");
  const errors = ["database is locked", "database is locked", "", "disk full"];
  const store = new KvLeaseStore(withCommits(kv, (commit) => {
    const message = errors.shift();
    return message ? Promise.reject(new Error(message)) : commit();
  }));
  assertEquals(await store.acquire("a", "me", 1000), 1);
  await assertRejects(() => store.release("a", "me"), Error, "disk full");
});

test("KvLeaseStore takes an unwatched lease only when it is overdue by clockSkew", async () => {
  using kv = await Deno.openKv(":memory:");
  using time = new FakeTime();
  await new KvLeaseStore(kv).acquire("a", "dead", 1000);
  time.tick(61_000);
  assertEquals(await new KvLeaseStore(kv).acquire("a", "me", 1000), undefined);
  time.tick(1);
  const wary = new KvLeaseStore(kv, { clockSkew: Infinity });
  assertEquals(await wary.acquire("a", "me", 1000), undefined);
  assertEquals(await new KvLeaseStore(kv).acquire("a", "me", 1000), 2);
});

test("KvLeaseStore starts its count again when it sees a renewal", async () => {
  using kv = await Deno.openKv(":memory:");
  using time = new FakeTime();
  const [holder, waiter] = [new KvLeaseStore(kv), new KvLeaseStore(kv)];
  await holder.acquire("a", "holder", 1000);
  await waiter.acquire("a", "waiter", 5);
  time.tick(900);
  await holder.renew("a", "holder", 1000);
  for (const ms of [900, 999]) {
    time.tick(ms);
    assertEquals(await waiter.acquire("a", "waiter", 5), undefined);
  }
  time.tick(1);
  assertEquals(await waiter.acquire("a", "waiter", 5), 2);
});

test("KvLeaseStore does not take a tick for a renewal", async () => {
  using kv = await Deno.openKv(":memory:");
  using time = new FakeTime();
  const store = new KvLeaseStore(kv, { clockSkew: Infinity });
  await store.acquire("a", "dead", 1000);
  await store.acquire("a", "waiter", 1000);
  time.tick(1000);
  await store.advance("a", 1);
  assertEquals(await store.acquire("a", "waiter", 1000), 2);
});

test("KvLeaseStore reads stored format 1, and leaves a later one alone", async () => {
  using kv = await Deno.openKv(":memory:");
  const key = ["latchwork", "lease", "a"];
  const lease = { holder: "old", duration: 1000, writtenAt: 0 };
  await kv.set(key, { format: 1, write: "w", token: 41, lease });
  await kv.set(["latchwork", "tick", "a"], { format: 1, write: "w", tick: 9 });
  const store = new KvLeaseStore(kv);
  assertEquals(await store.advance("a", 9), false);
  assertEquals(await store.acquire("a", "me", 1000), 42);
  await kv.set(key, { format: 2 });
  await assertRejects(
    () => store.acquire("a", "me", 1000),
    TypeError,
    "format",
  );
  assertEquals((await kv.get(key)).value, { format: 2 });
});

test("new KvLeaseStore() refuses bad arguments", async () => {
  using kv = await Deno.openKv(":memory:");
  assertThrows(
    () => new KvLeaseStore(Promise.resolve(kv) as never),
    TypeError,
    "Deno.Kv",
  );
  assertThrows(() => new KvLeaseStore(kv, { clockSkew: NaN }), RangeError);
});
