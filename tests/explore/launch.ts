// Runs the explorer as a program, as it cannot stop its workers after a failure.

import { fileURLToPath } from "node:url";

/** `folder` is this one, or a copy of it. */
export async function launch(
  args: string[],
  folder = new URL(".", import.meta.url),
) {
  const { code, stdout, stderr } = await new Deno.Command(Deno.execPath(), {
    args: ["run", "-A", "--no-config", "main.ts", ...args],
    cwd: fileURLToPath(folder),
    env: { NO_COLOR: "1" },
    stdin: "null",
  }).output();
  const decoder = new TextDecoder();
  const output = decoder.decode(stdout) + decoder.decode(stderr);
  return {
    code,
    output,
    /** The first failure, and the arguments that replay it. */
    failure: output.match(/^FAILED (.*)$/m)?.[1],
    replay: output.match(/^ {2}deno task explore (.*)$/m)?.[1].split(" "),
  };
}
