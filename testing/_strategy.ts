// Which step goes next, from a seed alone.
//
// Most runs use PCT (Burckhardt et al., "A Randomized Scheduler with Probabilistic Guarantees of
// Finding Bugs"): the task of the highest random priority runs, and at a few random choices it
// drops to the lowest. That holds one task back for long, which choosing uniformly almost never does.
//
// PCT has to know about how many choices a run makes, its horizon. A replay has no earlier run to
// ask, so the horizon is in the seed's low bits. Zero there means uniform choice. Those runs find
// races that need many switches, and their length caps the horizon, as no polling loop can stretch them.

const HORIZON_CODES = 32;
const RUNS_PER_UNIFORM = 5;
const MOST_CHANGE_POINTS = 3;
const LONGEST_STARVATION = 2000;

/** Numbers in [0, 1) from a safe integer, by SplitMix32. */
export function seededRandom(seed: number): () => number {
  let state = seed ^ Math.imul(seed / 2 ** 32, 0x85eb_ca6b);
  return () => {
    let z = state = state + 0x9e37_79b9 | 0;
    z = Math.imul(z ^ z >>> 16, 0x21f0_aaad);
    z = Math.imul(z ^ z >>> 15, 0x735a_2d97);
    return ((z ^ z >>> 15) >>> 0) / 2 ** 32;
  };
}

function seedOf(fraction: number, horizonCode: number): number {
  return Math.floor(fraction * 2 ** 32 / HORIZON_CODES) * HORIZON_CODES +
    horizonCode;
}

/** The seeds of one search. */
export class Seeds {
  current: number;
  readonly #random: () => number;
  #count = 0;
  #mostChoices = 2;
  #mostUniformSteps = 0;

  constructor(first: number | undefined) {
    this.current = first ?? seedOf(Math.random(), 0);
    this.#random = seededRandom(this.current + 2 ** 32);
  }

  /** Moves on from a run that took this many steps, and made this many choices. */
  advance(steps: number, choices: number): void {
    if (this.current % HORIZON_CODES === 0) {
      this.#mostUniformSteps = Math.max(this.#mostUniformSteps, steps, 2);
    }
    this.#mostChoices = Math.max(this.#mostChoices, choices);
    const horizon = Math.min(this.#mostChoices, this.#mostUniformSteps);
    const isUniform = horizon === 0 ||
      ++this.#count % RUNS_PER_UNIFORM === 0;
    const code = isUniform ? 0 : Math.ceil(2 * Math.log2(horizon));
    this.current = seedOf(this.#random(), Math.min(code, HORIZON_CODES - 1));
  }
}

/** A step, as the strategy sees it. */
export interface Candidate {
  /** Steps with one owner share a priority. */
  readonly owner: object;
  timesPassed: number;
}

export class Strategy {
  readonly random: () => number;
  /** How often there has been more than one candidate. */
  choices = 0;
  readonly #isUniform: boolean;
  readonly #priorities = new WeakMap<object, number>();
  readonly #changePoints = new Set<number>();
  /** Past this many choices a task is taken to be starved by one that polls for it. */
  readonly #patience: number;

  constructor(seed: number) {
    this.random = seededRandom(seed);
    const code = seed % HORIZON_CODES;
    const horizon = Math.ceil(2 ** (code / 2));
    this.#isUniform = code === 0;
    this.#patience = Math.min(2 * horizon + 20, LONGEST_STARVATION);
    for (let n = this.#below(MOST_CHANGE_POINTS + 1); n > 0; n--) {
      this.#changePoints.add(1 + this.#below(horizon));
    }
  }

  /** Any of `items`, with equal chances. */
  pick<T>(items: readonly T[]): T {
    return items[this.#below(items.length)]!;
  }

  choose<C extends Candidate>(candidates: readonly C[]): C {
    if (candidates.length === 1) return candidates[0]!;
    const choice = ++this.choices;
    if (this.#isUniform) return this.pick(candidates);
    for (const candidate of candidates) {
      if (++candidate.timesPassed !== this.#patience) continue;
      candidate.timesPassed = 0;
      this.#priorities.set(candidate.owner, choice + this.random());
    }
    if (this.#changePoints.has(choice)) {
      this.#priorities.set(this.#highest(candidates).owner, -choice);
    }
    return this.#highest(candidates);
  }

  #highest<C extends Candidate>(candidates: readonly C[]): C {
    let highest = candidates[0]!;
    let top = -Infinity;
    for (const candidate of candidates) {
      let priority = this.#priorities.get(candidate.owner);
      if (priority === undefined) {
        this.#priorities.set(candidate.owner, priority = this.random());
      }
      if (priority <= top) continue;
      top = priority;
      highest = candidate;
    }
    return highest;
  }

  #below(limit: number): number {
    return Math.floor(this.random() * limit);
  }
}
