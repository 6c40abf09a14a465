/** A worker's global scope, which the types of a main thread do not describe. */
export const scope = self as unknown as MessagePort;
