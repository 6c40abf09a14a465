import { assert, assertEquals } from "@std/assert";
import {
  DistributedLock,
  KvLeaseStore,
  PostgresLeaseStore,
} from "../../distributed/mod.ts";
import { test, until } from "../_support/deadline.ts";
import { connect, type Version, VERSIONS } from "./_cluster.ts";
import { startDatabase } from "./_database.ts";

async function checkLocks(t: Deno.TestContext, version: Version) {
  await using database = await startDatabase(version);
  const { cluster, db, fleet, events } = database;

  await t.step("concurrent starters create the table safely", async () => {
    await using pools = new AsyncDisposableStack();
    const clients = Array.from(
      { length: 8 },
      () => pools.use(connect(cluster.url)),
    );
    for (let round = 0; round < 20; round++) {
      await db.query("DROP TABLE IF EXISTS latchwork_lease");
      const tokens = await Promise.all(
        clients.map((client, i) =>
          new PostgresLeaseStore(client).acquire("first", `${i}`, 60_000)
        ),
      );
      assertEquals(tokens.filter(Boolean), [1]);
    }
  });

  await t.step(
    "a role that may not create tables uses one that exists",
    async () => {
      await db.query(`
      REVOKE CREATE ON SCHEMA public FROM PUBLIC;
      CREATE ROLE app; GRANT SELECT, INSERT, UPDATE ON latchwork_lease TO app`);
      const client = await db.connect();
      try {
        await client.query("SET ROLE app");
        assertEquals(
          await new PostgresLeaseStore(client).acquire("role", "app", 1000),
          1,
        );
      } finally {
        client.release(true);
      }
    },
  );

  const directory = await Deno.makeTempDir();
  database.defer(() => Deno.remove(directory, { recursive: true }));
  const kvPath = `${directory}/kv`;
  using kv = await Deno.openKv(kvPath);
  const stores = [
    ["PostgreSQL", new PostgresLeaseStore(db), []],
    ["one Deno KV file", new KvLeaseStore(kv), [kvPath]],
  ] as const;

  // Deno KV is the same beside either version.
  for (
    const [kind, store, storeArgs] of version === "newest"
      ? stores
      : [stores[0]]
  ) {
    const step = (title: string, body: (name: string) => Promise<void>) =>
      t.step(`${title} (${kind})`, () => body(crypto.randomUUID()));

    await step("four processes contend and never overlap", async (name) => {
      const members = [1, 2, 3, 4].map(() =>
        fleet.spawn("contend", name, ...storeArgs)
      );
      for (const member of members) assert((await member.status).success);
      const log = await events(name, "enter", "leave");
      assertEquals(
        log.map(({ what, value }) => `${what} ${value}`),
        Array.from(
          { length: 100 },
          (_, i) => [`enter ${i + 1}`, `leave ${i + 1}`],
        ).flat(),
      );
      assert(
        log.filter(({ pid }, i) => pid !== log[i - 1]?.pid).length > 4,
        "they took turns",
      );
    });

    await step(
      "another takes over from a holder that is killed",
      async (name) => {
        const holder = fleet.spawn("hold", name, ...storeArgs);
        await until(async () => (await events(name, "written")).length === 1);
        const lock = new DistributedLock(store, name);
        assertEquals(await lock.tryLock(), undefined);
        holder.kill("SIGKILL");
        assertEquals(
          await lock.withLock(({ token }) => token, { timeout: 20_000 }),
          2,
        );
      },
    );

    await step(
      "a paused holder wakes up, and its token is refused",
      async (name) => {
        const paused = fleet.spawn("hold", name, ...storeArgs);
        await until(async () => (await events(name, "written")).length === 1);
        paused.kill("SIGSTOP");
        const heir = fleet.spawn("hold", name, ...storeArgs);
        await until(async () => (await events(name, "written")).length === 2);
        await db.query("INSERT INTO event (name, what) VALUES ($1, 'resume')", [
          name,
        ]);
        paused.kill("SIGCONT");
        await Promise.all([paused.status, heir.status]);
        const log = await events(name, "written", "refused", "LeaseLostError");
        const logOf = (member: Deno.ChildProcess) =>
          log.filter(({ pid }) => pid === member.pid).map(({ what, value }) =>
            `${what} ${value}`
          );
        assertEquals(logOf(paused), [
          "written 1",
          "refused 1",
          "LeaseLostError 0",
        ]);
        assertEquals(logOf(heir), ["written 2", "written 2"]);
      },
    );

    await step("each tick runs once among three instances", async (name) => {
      const members = [1, 2, 3].map(() =>
        fleet.spawn("tick", name, ...storeArgs)
      );
      await until(async () => (await events(name, "tick")).length >= 10);
      const ticks = (await events(name, "tick")).map(({ value }) => value);
      for (const member of members) member.kill("SIGKILL");
      assertEquals(ticks, ticks.map((_, i) => ticks[0]! + i));
    });
  }
}

for (const version of VERSIONS) {
  test(
    `Locks and ticks on the ${version} PostgreSQL`,
    (t) => checkLocks(t, version),
    180_000,
  );
}
