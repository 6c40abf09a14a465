// Types that refuse a call that cannot work, with a sentence that says why.
//
// They refuse only what is certain. `any`, `unknown`, a union with one good member, a property
// that may be absent and a type that is still generic all pass. So does any object but a literal
// in the call: no type tells a field from a method or a getter, which stays behind with its prototype.

// deno-lint-ignore-file no-explicit-any

type Primitive = string | number | bigint | boolean | null | undefined;

/** How many levels of a value are looked at. It is what makes a recursive type end. */
type Depth = [0, 0, 0, 0, 0];

/** `any` counts too. */
type IsUnknown<T> = unknown extends T ? true : false;

type Generators =
  & Generator<unknown, unknown, never>
  & AsyncGenerator<unknown, unknown, never>;

/** An iterator that has members of its own may be an instance that is only data. */
type IsGenerator<T> = T extends
  IterableIterator<any, any, any> | AsyncIterableIterator<any, any, any>
  ? keyof T extends keyof Generators ? true : false
  : false;

/** What the type `Declared` has at `Key`. */
type At<Declared, Key> = IsUnknown<Declared> extends true ? unknown
  : Declared extends unknown ? Key extends keyof Declared ? Declared[Key]
    : Declared extends readonly (infer Item)[] ? Item
    : never
  : never;

/** Stands for a member of a union that can be copied. */
type Fine = false;

/** What in `T` cannot be copied, in words, or `never`. A task that declares `unknown` is not checked. */
type Uncopyable<T, Declared = T, Left extends unknown[] = Depth> = true extends
  IsUnknown<T> | IsUnknown<Declared> ? never
  : Left extends [unknown, ...infer Rest]
    ? OfMembers<T, Declared, Rest> extends infer Found
      ? Fine extends Found ? never : Found
    : never
  : never;

type OrFine<Found> = [Found] extends [never] ? Fine : Found;

type OfMembers<T, Declared, Left extends unknown[]> = T extends Primitive ? Fine
  : T extends symbol ? "a symbol"
  // deno-lint-ignore ban-types
  : T extends Function ? "a function"
  : T extends readonly unknown[]
    ? number extends T["length"]
      ? OrFine<Uncopyable<T[number], At<Declared, number>, Left>>
    : OrFine<OfItems<T, Declared, Left>>
  : T extends ReadonlyMap<unknown, infer Item> | ReadonlySet<infer Item>
    ? OrFine<Uncopyable<Item, Item, Left>>
  : T extends WeakMap<any, any> | WeakSet<any> ? "a weak collection"
  // A future arrives empty, with a warning.
  : T extends Promise<unknown>
    ? keyof T extends keyof Promise<unknown> ? "a promise" : Fine
  : IsGenerator<T> extends true ? "a generator"
  : Fine;

type OfItems<T, Declared, Left extends unknown[]> = keyof T extends infer Key
  ? Key extends keyof T & `${number}`
    ? Uncopyable<T[Key], At<Declared, Key>, Left>
  : never
  : never;

/** `T`, with a sentence in place of each part that cannot be copied. An object may also be an `Other`. */
type Marked<T, Declared, Other, Left extends unknown[] = Depth> = true extends
  IsUnknown<T> | IsUnknown<Declared> ? unknown
  : Left extends [unknown, ...infer Rest]
    ? Uncopyable<T, Declared, Left> extends infer What
      ? [What] extends [never] ? MarkedMembers<T, Declared, Other, Rest>
      : Say<What, "the arguments">
    : never
  : unknown;

type MarkedMembers<T, Declared, Other, Left extends unknown[]> = T extends
  readonly unknown[] ? {
    [Key in keyof T]: Marked<T[Key], At<Declared, Key>, Other, Left>;
  }
  : T extends Primitive ? T
  : T extends Record<string, unknown> ?
      | Other
      | {
        [Key in keyof T]: Key extends symbol ? unknown
          : Marked<T[Key], At<Declared, Key>, Other, Left>;
      }
  : T;

/**
 * In a union, it lets every object pass but a literal: the compiler compares each property of a
 * literal with the members that name it, as part of its check for excess properties.
 */
interface NoLiteral {
  toString: unknown;
}

/** Whether `Given` may hold something that cannot be copied. If it is not a `Declared` either, that is the error to show. */
type IsSuspect<Given, Declared> = [Uncopyable<Given, Declared>] extends [never]
  ? [Given] extends [Declared]
    ? [Given] extends [Marked<Given, Declared, never>] ? false : true
  : false
  : true;

/**
 * `Usual` if `IsRefused` is false or still generic, and otherwise `Refusal`.
 * The compiler gives a deferred conditional the constraint of its branch that is not `any`, and
 * accepts for an indexed type what it accepts for the constraint of the index.
 */
type Choose<IsRefused, Refusal, Usual> = {
  usual: Usual;
  [refused: number]: Refusal;
}[[IsRefused] extends [false] ? "usual" : any];

/** `unknown` if `Reason` is `never` or still generic, and otherwise `Reason`, which no argument is. */
type Unless<Reason> = Choose<Reason, Reason, unknown>;

/** Infers `Given` from an argument, and leaves its type, and so the check of its properties, alone. */
type Capture<Given> = [Given] extends [unknown] ? unknown : Given;

type Say<What, Where extends string> = What extends string
  ? `Cannot copy ${What} in ${Where} to another thread`
  : never;

type Result<Task> = Task extends (...args: any[]) => infer R ? Awaited<R>
  : never;

type ResultReason<R> = IsUnknown<R> extends true ? never
  : [R] extends [never] ? never
  : IsGenerator<R> extends true
    ? "Cannot call a generator task for one result: use pool.stream()"
  : Say<Uncopyable<R>, "the task's result">;

type StreamReason<R> = IsUnknown<R> extends true ? never
  : [R] extends [never] ? never
  : [R] extends [Exclude<Primitive, string> | void]
    ? "Cannot stream a task that returns no iterable: use pool.submit()"
  : [R] extends [AsyncIterable<infer Item> | Iterable<infer Item>]
    ? Say<Uncopyable<Awaited<Item>>, "the task's items">
  : never;

/**
 * `Declared`, unless the value passed for it, of the type `Given`, cannot be copied.
 *
 * @internal
 */
export type Copyable<Given, Declared> =
  & Capture<Given>
  & Choose<
    IsSuspect<Given, Declared>,
    Marked<Given, Declared, NoLiteral>,
    Declared
  >;

/**
 * As `Copyable`, for the option `args`. The last member, which is always `never`, has `Given`
 * inferred as a tuple.
 *
 * @internal
 */
export type CopyableRest<Given, Declared> =
  | Copyable<Given, Declared>
  | ([Given] extends [unknown] ? never : []);

/**
 * As `Copyable`, for the items of a map, which are each an `Item`. Only an array is looked into.
 *
 * @internal
 */
export type CopyableItems<Given, Item> =
  & Capture<Given>
  & Choose<
    [Given] extends [readonly Item[]] ? IsSuspect<Given, readonly Item[]>
      : false,
    MarkedMembers<Given, readonly Item[], NoLiteral, Depth>,
    Iterable<Item> | AsyncIterable<Item>
  >;

/**
 * Refuses a call of `Task` if its result cannot be copied.
 *
 * @internal
 */
export type Returns<Task> = Unless<ResultReason<Result<Task>>>;

/**
 * Refuses a stream of `Task` if it has no items that can be copied.
 *
 * @internal
 */
export type Yields<Task> = Unless<StreamReason<Result<Task>>>;

/** Whether a parameter would go without a value that it needs. */
type Needs<Parameters> = Parameters extends [infer First, ...infer Rest]
  ? undefined extends First ? Needs<Rest> : true
  : false;

type ArgsReason<Parameters, Given> = [Given] extends [never]
  ? false extends Needs<Parameters> ? never
  : "Cannot call this task without its other parameters: pass them as the option `args`"
  : never;

type MapReason<Task, Given> = IsUnknown<Task> extends true ? never
  : [Task] extends [(item: infer Item, ...rest: infer Rest) => unknown]
    ? Say<Uncopyable<Item>, "the arguments"> | ArgsReason<Rest, Given>
  : never;

type RangeReason<Task, Given> = IsUnknown<Task> extends true ? never
  : [Task] extends [(from: number, to: number, ...rest: infer Rest) => unknown]
    ? ArgsReason<Rest, Given>
  : "Cannot map over a range with a task that does not begin with (from: number, to: number)";

/** A string is iterable, and the compiler would blame the items for not being its characters. */
type Boxed<Reason> = Reason extends string ? { error: Reason } : never;

/**
 * Refuses a map with `Task`, whose option `args` is of the type `Given`, if no call of it can work.
 *
 * @internal
 */
export type Maps<Task, Given> = Unless<
  Boxed<MapReason<Task, Given> | ResultReason<Result<Task>>>
>;

/**
 * As `Maps`, for a range.
 *
 * @internal
 */
export type MapsRange<Task, Given> =
  & Unless<RangeReason<Task, Given>>
  & Returns<Task>;

/** Whether the option `settled`, of the type `Given`, may be true. */
type MaySettle<Given> = IsUnknown<Given> extends true ? false
  : true extends Given ? true
  : false;

/**
 * The type of the option `settled`, which is passed as a `Given`. It is `false` while that is
 * generic or unknown, so that an override of `map` need not know of the option.
 *
 * @internal
 */
export type Settled<Given> =
  & Capture<Given>
  & Choose<MaySettle<Given>, boolean, false>;

/**
 * What a map yields for a result `R`, if its option `settled` is of the type `Given`.
 *
 * @internal
 */
export type Mapped<R, Given> = Choose<
  MaySettle<Given>,
  PromiseSettledResult<R> | ([Given] extends [true] ? never : R),
  R
>;

/**
 * The type of the option `data`. Options whose type is taken from the constructor's suit any pool.
 *
 * @internal
 */
export type Data<D> = IsUnknown<D> extends true ? any : NoInfer<D>;
