export const now = (): number => performance.now();

/** A timer set for longer than this fires at once. */
const longestDelay = 2 ** 31 - 1;

/** An AbortController that also ends with its parents. Ending it lets go of them, which AbortSignal.any does not do in Node 20. */
export class Scope {
  readonly #controller = new AbortController();
  readonly signal = this.#controller.signal;

  constructor(...parents: (AbortSignal | undefined)[]) {
    for (const parent of parents) {
      if (parent && !this.signal.aborted)
        onAbort(
          this.signal,
          onAbort(parent, () => this.end(parent.reason)),
        );
    }
  }

  end(reason: unknown = "finished"): void {
    this.#controller.abort(reason);
  }
}

// One listener serves each signal, since Node warns of more than ten.
const callbacks = new WeakMap<AbortSignal, Set<() => void>>();

/** Calls back when a signal aborts, or at once if it has. Returns a function that cancels that. */
export function onAbort(signal: AbortSignal, callback: () => void): () => void {
  if (signal.aborted) {
    callback();
    return () => {};
  }
  const all = callbacks.get(signal) ?? new Set();
  if (!callbacks.has(signal)) {
    callbacks.set(signal, all);
    signal.addEventListener(
      "abort",
      () => {
        for (const each of all) each();
      },
      { once: true },
    );
  }
  all.add(callback);
  return () => void all.delete(callback);
}

/** Settles as a promise does, or rejects when the signal aborts. */
export function abortable<T>(promise: Promise<T>, signal: AbortSignal | undefined): Promise<T> {
  if (!signal) return promise;
  return new Promise((resolve, reject) => {
    const release = onAbort(signal, () => reject(signal.reason));
    promise.then(resolve, reject).finally(release);
  });
}

/** Wakes those who wait for some state to change. */
export class Bell {
  readonly #waiters = new Set<() => void>();

  ring(): void {
    for (const wake of this.#waiters) wake();
  }

  /** Resolves at the next ring, after some milliseconds, or when the signal aborts. It never rejects. */
  wait(signal: AbortSignal, ms = Infinity): Promise<void> {
    if (signal.aborted) return Promise.resolve();
    return new Promise((resolve) => {
      const wake = (): void => {
        clearTimeout(timer);
        release();
        this.#waiters.delete(wake);
        resolve();
      };
      const timer = ms === Infinity ? undefined : setTimeout(wake, Math.min(Math.max(ms, 0), longestDelay));
      const release = onAbort(signal, wake);
      this.#waiters.add(wake);
    });
  }

  /** Tells whether a condition came to hold in time. It rejects when the signal aborts. */
  async until(holds: () => boolean, signal: AbortSignal, ms = Infinity): Promise<boolean> {
    for (const deadline = now() + ms; !holds(); await this.wait(signal, deadline - now())) {
      signal.throwIfAborted();
      if (now() >= deadline) return false;
    }
    return true;
  }
}

/** Ends early, and without an error, when the signal aborts. */
export function sleep(ms: number, signal: AbortSignal): Promise<void> {
  return new Bell().wait(signal, ms);
}

export function ignore(): void {}
