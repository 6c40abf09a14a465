// The numbers that several parts of a SharedMap use. Each part keeps copies of its own, since the
// compiler folds a constant of the same module, but not one that is imported or exported.

// Words of an entry: see entry.ts.
export const HASH = 3;
export const VALUE_BYTES = 4;
export const KEY_INFO = 5;
/** How many words of an entry one cell holds. */
export const BODY_WORDS = 12;
export const CELL_WORDS = 14;
/** No cell. */
export const NONE = 0;

/** A cache line. The map's header takes one, and so does each stripe and each group. */
export const LINE_WORDS = 16;
export const BUCKETS_PER_GROUP = 15;
/** The bits of a fenced word that are not its epoch: see stripes.ts. */
export const VALUE = 0x1ff_ffff;
// A stripe's fenced counts of what its buckets hold.
export const ENTRIES = 2;
export const CELLS = 3;
