// Types that refuse a call that cannot work, with a sentence that says why.
//
// They refuse only what is certain. `any`, `unknown`, a union with one good member, a property
// that may be absent and a type that is still generic all pass.

// deno-lint-ignore-file no-explicit-any

type Primitive = string | number | bigint | boolean | null | undefined;

/** How many levels of a value are looked at. It is what makes a recursive type end. */
type Depth = [0, 0, 0, 0, 0];

/** `any` counts too. */
type IsUnknown<T> = unknown extends T ? true : false;

type IsSame<X, Y> = (<T>() => T extends X ? 1 : 2) extends
  <T>() => T extends Y ? 1 : 2 ? true
  : false;

/**
 * Whether the functions of `T` are fields, and not methods that stay behind with a prototype.
 * Only the type of a literal has an implicit index signature, but `Readonly<Date>` is one too.
 */
type IsLiteral<T> = T extends Record<string, unknown>
  ? IsSame<T, Readonly<T>> extends true ? false : true
  : false;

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
    : OrFine<OfFields<T, Declared, Left, `${number}`>>
  : T extends ReadonlyMap<unknown, infer Item> | ReadonlySet<infer Item>
    ? OrFine<Uncopyable<Item, Item, Left>>
  : T extends WeakMap<any, any> | WeakSet<any> ? "a weak collection"
  // A future arrives empty, with a warning.
  : T extends Promise<unknown>
    ? keyof T extends keyof Promise<unknown> ? "a promise" : Fine
  : IsGenerator<T> extends true ? "a generator"
  // A symbol there is often a brand, which exists only in the type.
  : IsLiteral<T> extends true
    ? OrFine<Exclude<OfFields<T, Declared, Left, string>, "a symbol">>
  : Fine;

type OfFields<T, Declared, Left extends unknown[], Keys> = keyof T extends
  infer Key
  ? Key extends keyof T & Keys ? Uncopyable<T[Key], At<Declared, Key>, Left>
  : never
  : never;

/**
 * `unknown` if `Reason` is `never` or still generic, and otherwise `Reason`, which no argument is.
 * The compiler gives a deferred conditional the constraint of its branch that is not `any`, and
 * accepts for an indexed type what it accepts for the constraint of the index.
 */
type Unless<Reason> = { fine: unknown; [refused: number]: Reason }[
  [Reason] extends [never] ? "fine" : any
];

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
 * Refuses the arguments `Given`, for parameters of the types `Declared`, if they cannot be copied.
 *
 * @internal
 */
export type Copyable<Given, Declared> =
  & Capture<Given>
  & Unless<Say<Uncopyable<Given, Declared>, "the arguments">>;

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
