// Stands in for `@std/assert` where JSR cannot be reached. Equality is `node:assert`'s,
// which also tells -0 from 0 and does not look at an error's stack.
import node from "node:assert/strict";
import { inspect } from "node:util";

// deno-lint-ignore no-explicit-any
type Class<T> = abstract new (...args: any[]) => T;

export class AssertionError extends Error {
  override name = "AssertionError";
}

function check(holds: unknown, problem: () => string, msg?: string) {
  if (!holds) throw new AssertionError(problem() + (msg ? `: ${msg}` : ""));
}

function delegate(nodeAssertion: () => void, msg?: string) {
  try {
    nodeAssertion();
  } catch (error) {
    check(false, () => (error as Error).message, msg);
  }
}

export function assert(value: unknown, msg = ""): asserts value {
  if (!value) throw new AssertionError(msg);
}

export function assertFalse(
  value: unknown,
  msg = "",
): asserts value is false | 0 | 0n | "" | null | undefined {
  assert(!value, msg);
}

export function fail(msg?: string): never {
  throw new AssertionError(msg ?? "Failed");
}

export function assertEquals<T>(actual: T, expected: T, msg?: string) {
  delegate(() => node.deepEqual(actual, expected), msg);
}

export function assertNotEquals<T>(actual: T, expected: T, msg?: string) {
  delegate(() => node.notDeepEqual(actual, expected), msg);
}

export function assertStrictEquals<T>(
  actual: unknown,
  expected: T,
  msg?: string,
): asserts actual is T {
  delegate(() => node.equal(actual, expected), msg);
}

export function assertMatch(actual: string, expected: RegExp, msg?: string) {
  delegate(() => node.match(actual, expected), msg);
}

export function assertStringIncludes(
  actual: string,
  expected: string,
  msg?: string,
) {
  check(
    actual.includes(expected),
    () => `${inspect(actual)} lacks ${inspect(expected)}`,
    msg,
  );
}

export function assertInstanceOf<T>(
  actual: unknown,
  type: Class<T>,
  msg?: string,
): asserts actual is T {
  check(
    actual instanceof type,
    () => `${inspect(actual)} is no ${type.name}`,
    msg,
  );
}

export function assertGreater<T>(actual: T, bound: T, msg?: string) {
  check(actual > bound, () => `Expected ${actual} > ${bound}`, msg);
}

export function assertGreaterOrEqual<T>(actual: T, bound: T, msg?: string) {
  check(actual >= bound, () => `Expected ${actual} >= ${bound}`, msg);
}

export function assertLess<T>(actual: T, bound: T, msg?: string) {
  check(actual < bound, () => `Expected ${actual} < ${bound}`, msg);
}

export function assertLessOrEqual<T>(actual: T, bound: T, msg?: string) {
  check(actual <= bound, () => `Expected ${actual} <= ${bound}`, msg);
}

export function assertIsError<E extends Error = Error>(
  error: unknown,
  type?: Class<E>,
  text?: string | RegExp,
  msg?: string,
): asserts error is E {
  assertInstanceOf(error, Error, msg);
  if (type) assertInstanceOf(error, type, msg);
  if (text instanceof RegExp) assertMatch(error.message, text, msg);
  else if (text) assertStringIncludes(error.message, text, msg);
}

type Expectation = [type?: Class<Error> | string, text?: string, msg?: string];

function matched(error: unknown, [type, text, msg]: Expectation) {
  if (typeof type === "function") assertIsError(error, type, text, msg);
  return error;
}

function missed(problem: string, [type, , msg]: Expectation) {
  check(false, () => problem, typeof type === "string" ? type : msg);
}

export function assertThrows(fn: () => unknown, msg?: string): unknown;
export function assertThrows<E extends Error = Error>(
  fn: () => unknown,
  type: Class<E>,
  text?: string,
  msg?: string,
): E;
export function assertThrows(fn: () => unknown, ...expected: Expectation) {
  try {
    fn();
  } catch (error) {
    return matched(error, expected);
  }
  missed("Nothing was thrown", expected);
}

export function assertRejects(
  fn: () => PromiseLike<unknown>,
  msg?: string,
): Promise<unknown>;
export function assertRejects<E extends Error = Error>(
  fn: () => PromiseLike<unknown>,
  type: Class<E>,
  text?: string,
  msg?: string,
): Promise<E>;
export async function assertRejects(
  fn: () => PromiseLike<unknown>,
  ...expected: Expectation
) {
  let outcome;
  try {
    outcome = fn();
  } catch (error) {
    missed(`Threw instead of rejecting: ${inspect(error)}`, expected);
  }
  try {
    await outcome;
  } catch (error) {
    return matched(error, expected);
  }
  missed("Nothing was rejected", expected);
}
