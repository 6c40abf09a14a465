// A throw-away PostgreSQL cluster on loopback, from Debian's binaries.

import pg from "pg";

const DEBIAN_HOME = "/usr/lib/postgresql";

/** `PG_BINDIR`, or else the newest version that Debian's package has installed. */
function binDirectory(): string {
  const given = Deno.env.get("PG_BINDIR");
  if (given) return given;
  try {
    const versions = [...Deno.readDirSync(DEBIAN_HOME)].map(({ name }) =>
      Number(name)
    );
    return `${DEBIAN_HOME}/${Math.max(...versions)}/bin`;
  } catch (cause) {
    throw new Error("Install Debian's postgresql package, or set PG_BINDIR", {
      cause,
    });
  }
}

async function run(command: string[]): Promise<string> {
  const { success, stdout, stderr } = await new Deno.Command(command[0]!, {
    args: command.slice(1),
    cwd: "/",
  }).output();
  const [out, err] = [stdout, stderr].map((bytes) =>
    new TextDecoder().decode(bytes)
  );
  if (!success) throw new Error(`${command.join(" ")} failed:\n${out}${err}`);
  return out!;
}

function freePort(): number {
  using listener = Deno.listen({ hostname: "127.0.0.1", port: 0 });
  return listener.addr.port;
}

export async function startCluster() {
  const bin = binDirectory();
  const directory = await Deno.makeTempDir({ prefix: "latchwork-postgres-" });
  // PostgreSQL refuses to run as root.
  const user = Deno.uid() === 0
    ? ["/usr/sbin/runuser", "-u", "postgres", "--"]
    : [];
  const data = `${directory}/data`;
  const port = freePort();
  const password = crypto.randomUUID();
  const control = (...args: string[]) =>
    run([
      ...user,
      `${bin}/pg_ctl`,
      "-D",
      data,
      "-l",
      `${directory}/log`,
      "-w",
      ...args,
    ]);
  const settings =
    `-p ${port} -c listen_addresses=127.0.0.1 -c unix_socket_directories=`;
  try {
    await Deno.writeTextFile(`${directory}/password`, password);
    if (user.length > 0) await run(["chown", "-R", "postgres", directory]);
    await run([
      ...user,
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
    ]);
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

export function connect(url: string) {
  const pool = new pg.Pool({ connectionString: url, max: 4 });
  // Idle connections report a restart here, and the pool replaces them.
  pool.on("error", () => {});
  return Object.assign(pool, { [Symbol.asyncDispose]: () => pool.end() });
}
