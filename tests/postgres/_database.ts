import { connect, startCluster, type Version } from "./_cluster.ts";
import { Fleet } from "./_fleet.ts";

/** A new cluster with the tables of _instance.ts, a connection to it, and a fleet. */
export async function startDatabase(version: Version) {
  await using stack = new AsyncDisposableStack();
  const cluster = stack.use(await startCluster(version));
  const db = stack.use(connect(cluster.url));
  const fleet = stack.use(new Fleet(cluster.url));
  await db.query(`
    CREATE TABLE event (position serial, name text, pid int, what text, value float8);
    CREATE TABLE resource (name text PRIMARY KEY, token bigint)`);
  const events = async (name: string, ...kinds: string[]) => {
    const { rows } = await db.query(
      "SELECT pid, what, value FROM event WHERE name = $1 AND what = ANY($2) ORDER BY position",
      [name, kinds],
    );
    return rows as { pid: number; what: string; value: number }[];
  };
  return Object.assign(stack.move(), { cluster, db, fleet, events });
}
