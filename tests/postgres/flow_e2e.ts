import { assert, assertEquals } from "@std/assert";
import { PgBoss } from "pg-boss";
import { FlowClient } from "../../distributed/mod.ts";
import { test, until } from "../_support/deadline.ts";
import { VERSIONS } from "./_cluster.ts";
import { startDatabase } from "./_database.ts";
import tasks from "./_tasks.ts";

const expected = (n: bigint) =>
  [n * n + 4n, n * n * 4n, n, n * n, n * n][Number(n % 5n)];

for (const version of VERSIONS) {
  test(
    `1 000 flows finish while runners are killed and the ${version} PostgreSQL crashes`,
    async () => {
      await using database = await startDatabase(version);
      const { cluster, db, fleet } = database;
      assert((await fleet.spawn("submit").status).success);

      const boss = new PgBoss({
        connectionString: cluster.url,
        supervise: false,
      });
      boss.on("error", () => {});
      await boss.start();
      database.defer(() => boss.stop());
      await using flows = new FlowClient(boss, tasks);
      let ended = 0;
      const results = Promise.allSettled(
        Array.from(
          { length: 1000 },
          (_, n) => flows.get(`flow ${n}`).finally(() => ended++),
        ),
      );
      const reach = (count: number) => until(() => ended >= count, 90_000);

      const runners = [1, 2, 3].map(() => fleet.spawn("run"));
      const replaceRunner = () => {
        runners.shift()!.kill("SIGKILL");
        runners.push(fleet.spawn("run"));
      };
      for (
        const [count, fault] of [
          [50, replaceRunner],
          [200, cluster.crash],
          [300, replaceRunner],
          [450, replaceRunner],
          [600, cluster.crash],
          [700, replaceRunner],
        ] as const
      ) {
        await reach(count);
        assert(ended < 1000, "the fault came too late to matter");
        await fault();
      }
      await reach(1000);

      assertEquals(
        await results,
        Array.from(
          { length: 1000 },
          (_, n) => ({ status: "fulfilled", value: expected(BigInt(n)) }),
        ),
      );
      const { rows } = await db.query(
        "SELECT 1 FROM pgboss.job WHERE retry_count > 0 AND data->'step'->>'kind' = 'task'",
      );
      assert(rows.length > 0, "some task was delivered again");
    },
    240_000,
  );
}
