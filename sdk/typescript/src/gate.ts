import { abortable, now } from "./waiting.js";

/** Bounds the calls that run at once. A burst would otherwise open a connection each, and its own queue would pass for a hung node. */
export class Gate {
  readonly #waiters = new Set<() => void>();
  #free = 32;
  #succeeded = -Infinity;

  /** The action is told when its timeout began. Waiting counts only since any call last succeeded, so that an outage fails all together. */
  async pass<T>(signal: AbortSignal | undefined, action: (began: number) => Promise<T>): Promise<T> {
    const called = now();
    if (this.#free > 0) this.#free--;
    else await this.#wait(signal);
    try {
      const result = await action(Math.max(called, this.#succeeded));
      this.#succeeded = now();
      return result;
    } finally {
      this.#leave();
    }
  }

  async #wait(signal: AbortSignal | undefined): Promise<void> {
    let admit = (): void => {};
    const turn = new Promise<void>((resolve) => {
      admit = resolve;
    });
    this.#waiters.add(admit);
    try {
      await abortable(turn, signal);
    } catch (error) {
      if (!this.#waiters.delete(admit)) this.#leave();
      throw error;
    }
  }

  #leave(): void {
    const [next] = this.#waiters;
    if (next && this.#waiters.delete(next)) next();
    else this.#free++;
  }
}
