/** Processes that run _instance.ts. Disposing kills those that are left. */
export class Fleet {
  readonly #url: string;
  readonly #members: Deno.ChildProcess[] = [];

  constructor(url: string) {
    this.#url = url;
  }

  spawn(role: string, ...args: string[]): Deno.ChildProcess {
    const path = (name: string) => new URL(name, import.meta.url).href;
    const member = new Deno.Command(Deno.execPath(), {
      args: [
        "run",
        "-A",
        "--unstable-kv",
        path("./_instance.ts"),
        role,
        ...args,
      ],
      env: { DATABASE_URL: this.#url },
    }).spawn();
    this.#members.push(member);
    return member;
  }

  async [Symbol.asyncDispose]() {
    for (const member of this.#members) {
      try {
        member.kill("SIGKILL");
      } catch {
        // It has already ended.
      }
      await member.status;
    }
  }
}
