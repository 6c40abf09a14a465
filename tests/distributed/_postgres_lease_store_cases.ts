import { assertEquals, assertRejects, assertThrows } from "@std/assert";
import { PostgresLeaseStore } from "../../distributed/mod.ts";
import { lockSuite } from "./_lock_suite.ts";
import { db, test } from "./_database.ts";

lockSuite("PostgreSQL", test, (body) => body(() => new PostgresLeaseStore(db)));

test("PostgresLeaseStore reads stored format 1, and leaves a later one alone", async () => {
  const store = new PostgresLeaseStore(db);
  await store.advance("set-up", 0);
  await db.query(`
    INSERT INTO latchwork_lease (name, format, token, holder, expires_at, tick) VALUES
      ('one', 1, 41, 'old', '2020-01-01Z', 9), ('two', 2, 41, NULL, NULL, NULL)`);
  assertEquals(await store.advance("one", 9), false);
  assertEquals(await store.acquire("one", "me", 1000), 42);
  await assertRejects(
    () => store.acquire("two", "me", 1000),
    TypeError,
    "format",
  );
  const { rows } = await db.query(
    "SELECT holder FROM latchwork_lease WHERE name = 'two'",
  );
  assertEquals(rows, [{ holder: null }]);
});

test("PostgresLeaseStore tries its set-up again after a failure", async () => {
  let isDown = true;
  const store = new PostgresLeaseStore({
    query: (text, values) =>
      isDown ? Promise.reject(new Error("down")) : db.query(text, values),
  });
  await assertRejects(() => store.acquire("again", "me", 1000), Error, "down");
  isDown = false;
  assertEquals(await store.acquire("again", "me", 1000), 1);
});

test("new PostgresLeaseStore() refuses what is not a client", () => {
  assertThrows(
    () => new PostgresLeaseStore("postgres://" as never),
    TypeError,
    "query()",
  );
});
