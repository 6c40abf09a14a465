/** Sets an own property, whatever the prototype has: assigning `__proto__` would not. */
export function define(
  object: object,
  key: string,
  value: unknown,
  enumerable: boolean,
): void {
  Object.defineProperty(object, key, {
    value,
    enumerable,
    writable: true,
    configurable: true,
  });
}
