// Sends what people pass through a pool, on any runtime, and fails if a loss is silent.
// It is a process of its own, as a warning comes once. Its argument is the pool's mode.

import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { createHash, createSecretKey } from "node:crypto";
import { EventEmitter } from "node:events";
import { readdirSync, statSync } from "node:fs";
import { BlockList, SocketAddress } from "node:net";
import hooks from "node:perf_hooks";
import process from "node:process";
import util from "node:util";
import {
  BlockingQueue,
  CompletableFuture,
  defineTasks,
  WorkerPool,
} from "../../../mod.ts";

// deno-lint-ignore no-explicit-any
type Any = any;

class Point {
  x = 1;
  double() {
    return 2 * this.x;
  }
}
class NotFound extends Error {}
class Secret {
  #key = 1;
  key() {
    return this.#key;
  }
}
class Account extends Secret {
  name = "a";
}
class Vault extends Secret {}
class Returned {}

const tasks = defineTasks(import.meta.url, {
  echo: (value: Any) => value,
  hex: (bytes: Buffer) => [bytes.toString("hex"), bytes.buffer.byteLength],
  size: (value: Any) => value.length,
  returned: () => ({ made: new Returned() }),
  fail() {
    throw new NotFound();
  },
  freeze: () => void Object.freeze(Object.prototype),
}, { classes: { Buffer, NotFound, Point, Vault } });

const global = globalThis as Any;
const text = (value: Any) => `${value}`;
const entries = (value: Any) => [...value];

/** How to make each, which a runtime may be unable to, and how to read it. */
const PLATFORM: Record<string, [() => Any, (value: Any) => unknown]> = {
  URL: [() => new URL("https://a.example/b"), text],
  URLSearchParams: [() => new URLSearchParams("a=1"), text],
  Headers: [() => new Headers({ a: "1" }), entries],
  Locale: [() => new Intl.Locale("de"), text],
  Instant: [() => global.Temporal.Now.instant(), text],
  FormData: [() => {
    const form = new FormData();
    form.append("file", new Blob(["a"]));
    return form;
  }, (form) => form.get("file").size],
  Blob: [() => new Blob(["a"]), (blob) => blob.text()],
  File: [() => new File(["a"], "name"), (file) => file.name],
  Request: [() => new Request("https://a.example/"), (it) => it.url],
  Response: [() => new Response("a"), (it) => it.status],
  AbortSignal: [() => AbortSignal.abort(), (it) => it.aborted],
  AbortController: [() => new AbortController(), (it) => it.signal.aborted],
  DOMException: [() => new DOMException("", "AbortError"), (it) => it.code],
  CryptoKey: [
    () =>
      crypto.subtle.generateKey({ name: "HMAC", hash: "SHA-256" }, true, [
        "sign",
      ]),
    (key) => key.type,
  ],
  URLPattern: [
    () => new global.URLPattern({ pathname: "/a" }),
    (it) => it.pathname,
  ],
  Event: [() => new Event("a"), (it) => it.type],
  TextDecoder: [() => new TextDecoder(), (it) => it.encoding],
  ImageData: [() => new global.ImageData(1, 1), (it) => it.width],
  DOMPoint: [() => new global.DOMPoint(1), (it) => it.x],
  PerformanceMark: [() => performance.mark("a"), (it) => it.name],
  AggregateError: [() => new AggregateError([1]), (it) => it.errors],
  BlockList: [() => {
    const list = new BlockList();
    list.addAddress("192.0.2.1");
    return list;
  }, (list) => list.check("192.0.2.1")],
  SocketAddress: [() => new SocketAddress({ port: 1 }), (it) => it.toJSON()],
  KeyObject: [() => createSecretKey(Buffer.alloc(8)), (it) => it.type],
  Hash: [() => createHash("sha256"), (it) => typeof it.digest],
  Histogram: [() => hooks.createHistogram(), (it) => it.count],
  Stats: [() => statSync("."), (it) => it.isDirectory()],
  Dirent: [
    () => readdirSync(".", { withFileTypes: true })[0],
    (it) => it.isFile(),
  ],
  MIMEType: [() => new util.MIMEType("text/plain"), text],
  EventEmitter: [() => new EventEmitter(), (it) => it.getMaxListeners()],
};

async function attempt(action: () => unknown): Promise<Any> {
  try {
    return await action();
  } catch {
    return undefined;
  }
}

async function main(mode: "workers" | "inline") {
  const pool = new WorkerPool(tasks, { size: 2, mode });
  const warnings: string[] = [];
  const { warn } = console;
  console.warn = (message) => warnings.push(message);
  const echo = (value: unknown) => pool.submit("echo", [value]);
  function warned(...patterns: RegExp[]) {
    assert.equal(warnings.length, patterns.length, warnings.join("\n"));
    for (const pattern of patterns) assert.match(warnings.shift()!, pattern);
  }

  for (const [name, [make, read]] of Object.entries(PLATFORM)) {
    const value = await attempt(make);
    if (value === undefined) continue;
    const outcome = await echo([value]).then(async ([copy]) => {
      const state = await attempt(() => read(copy));
      const isWhole = state !== undefined &&
        util.isDeepStrictEqual(state, await read(value));
      if (isWhole) warned();
      else assert.match(warnings.splice(0).join(), /arguments\[0\]\[0\]/, name);
      return isWhole ? "whole" : "warning";
    }, (error) => {
      assert.equal(error.name, "DataCloneError", name);
      return "error";
    });
    console.log(`${name}: ${outcome}`);
  }

  for (let i = 0; i < 2; i++) {
    await echo({
      a: new Map([[1, new Secret()]]),
      b: new Account(),
      c: new Vault(),
    });
    await echo({ future: new CompletableFuture(), fine: new Point() });
  }
  warned(
    /arguments\[0\]\.a\.values\(\)\[0\] arrives as \{\}/,
    /arguments\[0\]\.b arrives without its #private fields/,
    /arguments\[0\]\.c arrives without its #private members/,
    /arguments\[0\]\.future arrives as \{\}\. Await it/,
  );

  assert.equal((await echo(new Point())).double(), 2);
  await assert.rejects(pool.submit("fail", []), NotFound);
  assert.deepEqual(await pool.submit("hex", [Buffer.from("hi")]), ["6869", 2]);
  for (const unit of ["a", "é", "世\ud800", "\ufeff"]) {
    const long = unit.repeat(30_000);
    assert.ok(
      await echo(long) === long &&
        await echo(`a${unit}`.padEnd(5000)) === `a${unit}`.padEnd(5000),
    );
  }

  const large = new Uint8Array(4_000_000);
  const part = large.subarray(0, 64);
  await pool.submit("size", [[part, large]]);
  await pool.submit("size", [[part, large.buffer]]);
  await pool.submit("size", [large.subarray(1_500_000)]);
  await pool.submit("size", [
    new Uint8Array(new SharedArrayBuffer(4_000_000), 0, 1),
  ]);
  const moved = large.slice();
  await pool.submit("size", [moved.subarray(0, 1)], {
    transfer: [moved.buffer],
  });
  warned();
  await pool.submit("size", [part]);
  await pool.submit("size", [part]);
  warned(/Uint8Array at arguments\[0\] has 64 bytes.* 4000000 .*slice/);
  const queue = new BlockingQueue(1);
  assert.throws(
    () => queue.offer({ part: new Int8Array(large.buffer, 0, 1) }),
    RangeError,
  );
  warned(/Int8Array at value\.part .*slice/);
  queue.offer(new URL("https://a.example/"));
  assert.equal((queue.poll() as URL).host, "a.example");

  console.warn = warn;
  await pool.broadcast("returned", []);

  await pool.broadcast("freeze", []);
  Object.freeze(Object.prototype);
  const shadowing = JSON.parse('{"constructor":1,"toString":{"valueOf":2}}');
  assert.equal(
    JSON.stringify(await echo(shadowing)),
    JSON.stringify(shadowing),
  );
  queue.offer(shadowing);
  assert.equal(JSON.stringify(queue.poll()), JSON.stringify(shadowing));
  pool.shutdown();
  await pool.awaitTermination();
}

if (!tasks.isWorker) await main(process.argv[2] as "workers" | "inline");
