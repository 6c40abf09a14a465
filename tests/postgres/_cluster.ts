// A throw-away PostgreSQL cluster, and a PgBouncer in front of it, on loopback.

import { join } from "node:path";
import pg from "pg";
import { ROOT, run, start } from "../_support/project.ts";

/** The oldest and the newest version that the docs name: 14 and 18. */
export const VERSIONS = ["oldest", "newest"] as const;
export type Version = typeof VERSIONS[number];

/** The servers refuse to run as root. */
const AS_USER = Deno.uid() === 0
  ? ["setpriv", "--reuid=postgres", "--regid=postgres", "--clear-groups"]
  : [];

/** The real path, as the servers' user may not be let into the checkout. */
function installed(path: string): string {
  try {
    return Deno.realPathSync(join(ROOT, ".ci/tools", path));
  } catch (cause) {
    throw new Error(`Cannot find ${path}: run .ci/install-tools`, { cause });
  }
}

function asUser(...command: string[]) {
  const [program, ...args] = [...AS_USER, ...command];
  return [program!, args, { cwd: "/" }] as const;
}

async function newDirectory(files: Record<string, string>): Promise<string> {
  const directory = await Deno.makeTempDir({ prefix: "latchwork-postgres-" });
  for (const [name, text] of Object.entries(files)) {
    await Deno.writeTextFile(`${directory}/${name}`, text);
  }
  if (AS_USER.length > 0) await run("chown", ["-R", "postgres", directory]);
  return directory;
}

function freePort(): number {
  using listener = Deno.listen({ hostname: "127.0.0.1", port: 0 });
  return listener.addr.port;
}

/** `PG_BINDIR` takes the place of either version. */
export async function startCluster(
  version: Version = "newest",
) {
  const bin = Deno.env.get("PG_BINDIR") ?? installed(`postgres-${version}/bin`);
  const port = freePort();
  const password = crypto.randomUUID();
  const directory = await newDirectory({ password });
  const data = `${directory}/data`;
  const control = (...args: string[]) =>
    run(
      ...asUser(
        `${bin}/pg_ctl`,
        "-D",
        data,
        "-l",
        `${directory}/log`,
        "-w",
        ...args,
      ),
    );
  // Only a crash of the machine needs fsync, and `crash` stops just the server.
  const settings =
    `-p ${port} -c listen_addresses=127.0.0.1 -c unix_socket_directories= -c fsync=off`;
  try {
    await run(...asUser(
      `${bin}/initdb`,
      ...[
        "-D",
        data,
        "-U",
        "postgres",
        "-E",
        "UTF8",
        "--no-locale",
        "--no-sync",
      ],
      ...["-A", "scram-sha-256", `--pwfile=${directory}/password`],
    ));
    await control("start", "-o", settings);
  } catch (error) {
    await Deno.remove(directory, { recursive: true });
    throw error;
  }
  const url = `postgres://postgres:${password}@127.0.0.1:${port}/postgres`;
  return {
    url,
    /** Stops the server with no checkpoint, as a crash would, and starts it again. */
    async crash() {
      await control("stop", "-m", "immediate");
      await control("start", "-o", settings);
    },
    async [Symbol.asyncDispose]() {
      await control("stop", "-m", "immediate");
      await Deno.remove(directory, { recursive: true });
    },
  };
}

/** PgBouncer in transaction mode. It hands out its server connections in turn, so no session state lasts. */
export async function startPooler(clusterUrl: string) {
  const url = new URL(clusterUrl);
  const port = freePort();
  await using stack = new AsyncDisposableStack();
  const directory = await newDirectory({
    users: `"postgres" "${url.password}"\n`,
  });
  stack.defer(() => Deno.remove(directory, { recursive: true }));
  await Deno.writeTextFile(
    `${directory}/pgbouncer.ini`,
    `[databases]
* = host=127.0.0.1 port=${url.port}
[pgbouncer]
listen_addr = 127.0.0.1
listen_port = ${port}
unix_socket_dir =
auth_type = scram-sha-256
auth_file = ${directory}/users
pool_mode = transaction
default_pool_size = 3
server_round_robin = 1
`,
  );
  const command = asUser(
    installed("bin/pgbouncer"),
    `${directory}/pgbouncer.ini`,
  );
  await stack.use(start(...command)).printed(/(process up)/);
  url.port = String(port);
  return Object.assign(stack.move(), { url: url.href });
}

export function connect(url: string) {
  const pool = new pg.Pool({ connectionString: url, max: 4 });
  // Idle connections report a restart here, and the pool replaces them.
  pool.on("error", () => {});
  return Object.assign(pool, { [Symbol.asyncDispose]: () => pool.end() });
}
