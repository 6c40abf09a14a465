// An upstream service for the edge example that can misbehave. It speaks HTTP over bare
// sockets, so that it can hang up in mid-answer, and sees when the caller does.

export type Behaviour = (socket: Deno.Conn, currency: string) => unknown;

/** The caller may have gone, and the socket may be closed already. */
async function hangUpAfter(socket: Deno.Conn, text: string) {
  await socket.write(new TextEncoder().encode(text)).catch(() => {});
  socket[Symbol.dispose]();
}

function respond(status: number, body: string, missing = 0): Behaviour {
  const head = `HTTP/1.1 ${status} X\r\nconnection: close\r\n` +
    `content-length: ${body.length + missing}\r\n\r\n`;
  return (socket) => hangUpAfter(socket, head + body);
}

export const answers = (rate: unknown) =>
  respond(200, JSON.stringify({ rate }));
export const fails = respond(500, "broken");
export const babbles = respond(200, "<html>");
export const breaksOff = respond(200, '{"rate":', 10);
export const hangsUp: Behaviour = (socket) => hangUpAfter(socket, "");
export const stalls: Behaviour = () => {};

export function startUpstream(behaviour: Behaviour) {
  const listener = Deno.listen({ hostname: "127.0.0.1", port: 0 });
  const host = `127.0.0.1:${listener.addr.port}`;
  const calls = new Map<Deno.Conn, Promise<unknown>>();

  async function serveCall(socket: Deno.Conn) {
    const buffer = new Uint8Array(4096);
    const read = () => socket.read(buffer).catch(() => null);
    if (await read() !== null) {
      const currency = new TextDecoder().decode(buffer).split(" ")[1].slice(1);
      upstream.asked.push(currency);
      upstream.open.add(socket);
      await upstream.behaviour(socket, currency);
      while (await read() !== null);
    }
    socket[Symbol.dispose]();
    upstream.open.delete(socket);
    calls.delete(socket);
  }

  async function accept() {
    for await (const socket of listener) calls.set(socket, serveCall(socket));
  }

  const accepting = accept();
  const upstream = {
    host,
    url: `http://${host}`,
    behaviour,
    /** The currency of every call so far. */
    asked: [] as string[],
    /** The calls that neither side has ended. */
    open: new Set<Deno.Conn>(),
    async [Symbol.asyncDispose]() {
      listener.close();
      await accepting;
      for (const socket of calls.keys()) socket[Symbol.dispose]();
      await Promise.all(calls.values());
    },
  };
  return upstream;
}
