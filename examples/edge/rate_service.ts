import {
  CompletableFuture,
  ReadWriteLock,
  ScheduledExecutor,
  Semaphore,
  SingleFlight,
  TaskScope,
} from "@latchwork/concurrent";

export interface Quote {
  currency: string;
  /** The most units of `currency` that any upstream gives for a dollar. */
  rate: number;
  /** The host of that upstream. */
  source: string;
  /** How many upstreams answered in time. */
  answers: number;
  fetchedAt: number;
}

const DEFAULTS = {
  /** For one upstream call, once it has its permit. */
  callTimeout: 800,
  /** For a request, the wait for permits included. */
  deadline: 1500,
  callsPerUpstream: 8,
  maxAge: 60_000,
  refreshDelay: 20_000,
};

export type RateServiceOptions = Partial<typeof DEFAULTS>;

interface Upstream {
  url: string;
  /** One for each upstream, so that a stalled one cannot use up the others' share. */
  permits: Semaphore;
}

/** Finds the best exchange rate among services that answer `GET url/EUR` with `{ "rate": 0.9 }`. */
export class RateService implements AsyncDisposable {
  readonly #options: typeof DEFAULTS;
  readonly #upstreams: Upstream[];
  readonly #cacheLock = new ReadWriteLock({ name: "rates" });
  readonly #cache = new Map<string, Quote>();
  readonly #loads = new SingleFlight<string, Quote>();
  readonly #askedSinceRefresh = new Set<string>();
  readonly #scheduler = new ScheduledExecutor();

  constructor(urls: string[], options: RateServiceOptions = {}) {
    this.#options = { ...DEFAULTS, ...options };
    this.#upstreams = urls.map((url) => ({
      url,
      permits: new Semaphore(this.#options.callsPerUpstream, { fair: true }),
    }));
    this.#scheduler.scheduleWithFixedDelay(
      (signal) => this.#refresh(signal),
      this.#options.refreshDelay,
    );
  }

  /** Fails with an `AggregateError` if no upstream answers in time. */
  async quote(currency: string): Promise<Quote> {
    this.#askedSinceRefresh.add(currency);
    const cached = await this.#cacheLock.readLock.withLock(() =>
      this.#cache.get(currency)
    );
    // An idle instance may be frozen with its timers, so the refresh alone proves nothing.
    const isFresh = cached &&
      Date.now() - cached.fetchedAt < this.#options.maxAge;
    return isFresh ? cached : await this.#load(currency);
  }

  /** Stops refreshing. A load that a request waits for goes on. */
  [Symbol.asyncDispose](): Promise<void> {
    return this.#scheduler[Symbol.asyncDispose]();
  }

  /** Callers that miss together share one load, which is aborted only if they all leave. */
  #load(currency: string, signal?: AbortSignal): CompletableFuture<Quote> {
    return this.#loads.run(
      currency,
      async (signal) => await this.#store(await this.#askAll(currency, signal)),
      { signal },
    );
  }

  async #store(quote: Quote): Promise<Quote> {
    using _guard = await this.#cacheLock.writeLock.lock();
    this.#cache.set(quote.currency, quote);
    return quote;
  }

  #askAll(currency: string, signal: AbortSignal): Promise<Quote> {
    return TaskScope.run(async (scope) => {
      const calls = this.#upstreams.map((upstream) =>
        scope.fork((signal) => this.#ask(upstream, currency, signal), {
          timeout: this.#options.deadline,
        })
      );
      return bestQuote(currency, await CompletableFuture.allSettled(calls));
    }, { signal, onFailure: "continue" });
  }

  /** A scope waits for the call that it aborts, so the permit is held until the call is over. */
  #ask(
    { url, permits }: Upstream,
    currency: string,
    signal: AbortSignal,
  ): Promise<Offer> {
    const call = () =>
      TaskScope.run((scope) => fetchOffer(url, currency, scope.signal), {
        signal,
        timeout: this.#options.callTimeout,
      });
    return permits.withPermit(call, { signal });
  }

  /** One currency at a time, which leaves most permits to requests. */
  async #refresh(signal: AbortSignal): Promise<void> {
    const currencies = [...this.#askedSinceRefresh];
    this.#askedSinceRefresh.clear();
    for (const currency of currencies) {
      try {
        await this.#load(currency, signal);
      } catch (error) {
        signal.throwIfAborted();
        console.warn(`Cannot refresh ${currency}: ${error}`);
      }
    }
  }
}

type Offer = Pick<Quote, "rate" | "source">;

async function fetchOffer(
  url: string,
  currency: string,
  signal: AbortSignal,
): Promise<Offer> {
  const source = new URL(url).host;
  const response = await fetch(`${url}/${currency}`, { signal });
  if (!response.ok) {
    await response.body?.cancel();
    throw new Error(`${source} answered with status ${response.status}`);
  }
  const { rate } = await response.json();
  if (!Number.isFinite(rate) || rate <= 0) {
    throw new Error(`${source} answered without a positive rate`);
  }
  return { rate, source };
}

function bestQuote(
  currency: string,
  outcomes: PromiseSettledResult<Offer>[],
): Quote {
  const offers = outcomes.filter((outcome) => outcome.status === "fulfilled")
    .map(({ value }) => value);
  if (offers.length === 0) {
    const errors = outcomes.filter((outcome) => outcome.status === "rejected")
      .map(({ reason }) => reason);
    throw new AggregateError(errors, `No upstream has a rate for ${currency}`);
  }
  const best = offers.reduce((a, b) => b.rate > a.rate ? b : a);
  return { currency, ...best, answers: offers.length, fetchedAt: Date.now() };
}
