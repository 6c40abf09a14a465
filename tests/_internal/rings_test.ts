import * as fc from "fast-check";
import { assert, assertEquals, assertFalse, assertThrows } from "@std/assert";
import {
  allocateCallRing,
  CallConsumer,
  CallProducer,
} from "../../scheduling/_pool/transport/call_ring.ts";
import { encode } from "../../_internal/codec/mod.ts";
import { RecordRing } from "../../scheduling/_pool/transport/record_ring.ts";
import { test } from "../_support/deadline.ts";

const steps = fc.array(fc.tuple(fc.nat(5), fc.nat(60)), {
  maxLength: 300,
  size: "max",
});

test("RecordRing delivers each record once and in order, as it fills and wraps", () => {
  fc.assert(fc.property(steps, (steps) => {
    const buffer = RecordRing.allocate(256);
    const [writer, reader] = [new RecordRing(buffer), new RecordRing(buffer)];
    let unread: unknown[] = [];
    steps.forEach(([action, length], id) => {
      if (action > 0) {
        const text = "x".repeat(length);
        if (writer.write(action, id, -id | 0, encode(text, Infinity))) {
          unread.push([action, id, -id | 0, text]);
        } else assert(unread.length > 0, "an empty ring was full");
        return assertFalse(writer.isRead);
      }
      const read = [];
      if (reader.refresh()) {
        while (reader.next()) {
          read.push([
            reader.kind,
            reader.id,
            reader.number,
            reader.decoder.decode(reader.offset),
          ]);
        }
      }
      assertEquals(read, unread);
      assert(writer.isRead);
      unread = [];
    });
  }));
});

test("the call ring gives each call to one consumer, oldest first, unless it is withdrawn", () => {
  fc.assert(fc.property(steps, (steps) => {
    const buffer = allocateCallRing(256);
    const takenBy = new Map<number, number>();
    const reported = new Map<number, number>();
    const producer = new CallProducer(
      buffer,
      (id, workerId) => reported.set(id, workerId),
    );
    const consumers = [1, 2].map((workerId) =>
      new CallConsumer(buffer, workerId)
    );
    const waiting: { id: number; position: number; text: string }[] = [];
    steps.forEach(([action, n], id) => {
      if (action < 2) {
        const consumer = consumers[action];
        let took = false;
        while (!took && consumer.peek()) took = consumer.take();
        const call = waiting.shift();
        assertEquals(took, call !== undefined);
        if (call === undefined) return;
        assertFalse(producer.withdraw(call.position));
        assertEquals(producer.workerIdOf(call.position), action + 1);
        assertEquals(producer.countWaiting(), waiting.length);
        assertEquals([
          consumer.id,
          consumer.task,
          consumer.decoder.decode(consumer.offset),
        ], [
          call.id,
          7,
          [call.text],
        ]);
        takenBy.set(call.id, action + 1);
        if (n % 2) consumer.release();
        else producer.releaseFor(call.position);
      } else if (action === 2) {
        const [call] = waiting.splice(n % (waiting.length || 1), 1);
        if (call !== undefined) assert(producer.withdraw(call.position));
      } else {
        const text = "x".repeat(n);
        const position = producer.push(
          id,
          7,
          encode([text], producer.maxBytes),
        );
        if (position !== -1) waiting.push({ id, position, text });
        else assert(waiting.length > 0, "an empty ring was full");
      }
    });
    assertEquals(producer.reclaim(), waiting.length === 0);
    assertEquals(reported, takenBy);
  }));
});

test("the call ring does not give a consumer a call that another took after it looked", () => {
  const buffer = allocateCallRing(128);
  const producer = new CallProducer(buffer, () => {});
  const [slow, quick] = [1, 2].map((workerId) =>
    new CallConsumer(buffer, workerId)
  );
  producer.push(0, 0, encode([], 100));
  assert(slow.peek());
  for (let id = 1; id <= 8; id++) {
    assert(quick.peek() && quick.take());
    quick.release();
    producer.push(id, 0, encode([], 100));
  }
  assertFalse(slow.take());
  assert(slow.peek() && slow.take());
  assertEquals(slow.id, 8);
});

test("CallConsumer sees an empty ring when others have brought the head full circle", () => {
  const buffer = allocateCallRing(4 << 20);
  const producer = new CallProducer(buffer, () => {});
  const [away, busy] = [1, 2].map((workerId) =>
    new CallConsumer(buffer, workerId)
  );
  const push = () => producer.push(1, 0, { size: 2 ** 20 - 16, copyTo() {} });
  const take = (consumer: CallConsumer) => {
    assert(consumer.peek() && consumer.take());
    consumer.release();
  };
  push();
  push();
  take(away);
  take(busy);
  for (let i = 0; i < 4095; i++) {
    push();
    take(busy);
  }
  assertFalse(away.peek());
  push();
  take(away);
});

test("CallConsumer forgets where it left the head once it has looked again", () => {
  const buffer = allocateCallRing(4 << 20);
  const producer = new CallProducer(buffer, () => {});
  const [away, busy] = [1, 2].map((id) => new CallConsumer(buffer, id));
  const pass = (consumer: CallConsumer) => {
    producer.push(1, 0, { size: 2 ** 20 - 16, copyTo() {} });
    assert(consumer.peek() && consumer.take());
    consumer.release();
  };
  pass(away);
  for (let i = 0; i < 4095; i++) pass(busy);
  assertFalse(away.peek());
  pass(busy);
  assertFalse(away.peek());
  pass(away);
});

test("the call ring goes on after a consumer is killed between moving the head and claiming the call", () => {
  const buffer = allocateCallRing(256);
  const producer = new CallProducer(buffer, () => {});
  const [killed, living] = [1, 2].map((id) => new CallConsumer(buffer, id));
  for (const id of [7, 8]) producer.push(id, 0, encode(id, Infinity));
  const { compareExchange } = Atomics;
  let exchanges = 0;
  Atomics.compareExchange =
    ((...args: [Int32Array, number, number, number]) => {
      if (++exchanges === 2) throw new Error("killed");
      return compareExchange(...args);
    }) as typeof compareExchange;
  try {
    assertThrows(() => killed.peek() && killed.take(), Error, "killed");
  } finally {
    Atomics.compareExchange = compareExchange;
  }
  assertEquals(producer.releaseUnclaimed(() => false), undefined);
  assertEquals(producer.releaseUnclaimed(() => true), [7]);
  assertEquals(producer.countWaiting(), 1);
  assert(living.peek() && living.take());
  assertEquals(living.id, 8);
  living.release();
  assert(producer.reclaim());
});
