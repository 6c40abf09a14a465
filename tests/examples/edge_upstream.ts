// An upstream service for the edge example that can misbehave. It speaks HTTP over bare
// sockets, so that it can hang up in mid-answer, and sees when the caller does.
import { createServer, type Socket } from "node:net";
import { once } from "node:events";

export type Behaviour = (socket: Socket, currency: string) => unknown;

function respond(socket: Socket, status: number, body: string, extra = 0) {
  socket.end(
    `HTTP/1.1 ${status} X\r\nconnection: close\r\n` +
      `content-length: ${body.length + extra}\r\n\r\n${body}`,
  );
}

export const answers = (rate: unknown): Behaviour => (socket) =>
  respond(socket, 200, JSON.stringify({ rate }));
export const fails: Behaviour = (socket) => respond(socket, 500, "broken");
export const babbles: Behaviour = (socket) => respond(socket, 200, "<html>");
export const stalls: Behaviour = () => {};
export const hangsUp: Behaviour = (socket) => socket.destroy();
export const breaksOff: Behaviour = (socket) =>
  respond(socket, 200, '{"rate":', 10);

export async function startUpstream(behaviour: Behaviour) {
  const sockets = new Set<Socket>();
  const server = createServer((socket) => {
    sockets.add(socket);
    socket.on("error", () => {}).on("close", () => {
      sockets.delete(socket);
      upstream.open.delete(socket);
    });
    socket.once("data", (data) => {
      const currency = String(data).split(" ")[1].slice(1);
      upstream.asked.push(currency);
      upstream.open.add(socket);
      upstream.behaviour(socket, currency);
    });
  }).listen(0, "127.0.0.1");
  await once(server, "listening");
  const host = `127.0.0.1:${(server.address() as { port: number }).port}`;
  const upstream = {
    host,
    url: `http://${host}`,
    behaviour,
    /** The currency of every call so far. */
    asked: [] as string[],
    /** The calls that neither side has ended. */
    open: new Set<Socket>(),
    async [Symbol.asyncDispose]() {
      const closed = [server, ...sockets].map((each) => once(each, "close"));
      server.close();
      for (const socket of sockets) socket.destroy();
      await Promise.all(closed);
    },
  };
  return upstream;
}
