import { describe, hasCode, TidemarkError } from "./errors.js";
import type { ConnectOptions } from "./options.js";
import { abortable, Bell, ignore, now, sleep } from "./waiting.js";

interface Asked {
  readonly token: Promise<string>;
  /** The wall-clock time from which to ask again. */
  expires: number;
  /** The token's own end, once it has come, and the time from which to ask for its successor. */
  ends: number;
  renews: number;
  /** When to give up on an answer that has not come. */
  overdue: number;
}

/** Keeps the current token. Concurrent requests share one call of the function that gives it. */
export class Credentials {
  readonly #source: ConnectOptions["token"];
  readonly #timeout: number;
  readonly #bell = new Bell();
  #asked: Asked | undefined;

  constructor(source: ConnectOptions["token"], timeout: number) {
    this.#source = source;
    this.#timeout = timeout;
  }

  /** Whether a refused token may be followed by a better one. */
  get renewable(): boolean {
    return typeof this.#source === "function";
  }

  /** Tells whether a token that lasts longer than this one came before its end. Requests use the old one meanwhile. */
  async outlast(token: string, signal: AbortSignal, due: boolean): Promise<boolean> {
    const [source, ends] = [this.#source, expiry(token)];
    if (typeof source !== "function" || ends === Infinity) return false;
    // Any refused request brings a newer token, which is no reason to leave one that has long to go. A timer does not count a machine's sleep.
    for (const from = due ? 0 : renewal(ends); Date.now() < from && !signal.aborted; )
      await sleep(Math.min(from - Date.now(), 10_000), signal);
    for (let held = this.#asked; held && Date.now() < ends && !signal.aborted; held = this.#asked) {
      if (held.ends > ends) return true;
      if (Date.now() >= held.renews) void this.#renew(source, held);
      await this.#bell.wait(signal, Math.min(held.renews, ends) - Date.now());
    }
    return false;
  }

  /** Does something with the token, and once more with a fresh one if that is refused. */
  async use<T>(signal: AbortSignal, action: (token: string) => Promise<T>): Promise<T> {
    const source = this.#source;
    if (typeof source !== "function") return action(checked(source ?? ""));
    for (let fresh = false; ; fresh = true) {
      const asked = this.#current(source);
      try {
        return await action(await abortable(asked.token, signal));
      } catch (error) {
        if (!hasCode(error, "unauthorized", "forbidden")) throw error;
        asked.expires = 0;
        if (fresh) throw error;
      }
    }
  }

  #current(source: () => string | Promise<string>): Asked {
    if (this.#asked && Date.now() < this.#asked.expires && now() < this.#asked.overdue) return this.#asked;
    this.#asked = this.#ask(source);
    return this.#asked;
  }

  /** A function that fails, or gives the same token again, is asked again nearer the end. */
  async #renew(source: () => string | Promise<string>, held: Asked): Promise<void> {
    held.renews = held.ends > 0 ? renewal(held.ends) : Date.now() + 1000;
    const next = this.#ask(source);
    await next.token.catch(ignore);
    if (this.#asked === held && next.ends > held.ends) this.#asked = next;
    this.#bell.ring();
  }

  #ask(source: () => string | Promise<string>): Asked {
    const asked: Asked = {
      expires: Infinity,
      ends: 0,
      renews: Infinity,
      overdue: now() + this.#timeout,
      token: (async () => source())().then(
        (token) => {
          asked.overdue = Infinity;
          asked.ends = expiry(checked(token));
          // One that has expired already, by a clock that may be wrong, is kept until it is refused.
          if (asked.ends > Date.now()) [asked.expires, asked.renews] = [asked.ends, renewal(asked.ends)];
          this.#bell.ring();
          return token.trim();
        },
        (cause: unknown) => {
          [asked.expires, asked.renews] = [0, Date.now()];
          this.#bell.ring();
          throw new TidemarkError("unavailable", `the token function failed: ${describe(cause)}`, { cause });
        },
      ),
    };
    return asked;
  }
}

function checked(token: string): string {
  if (typeof token !== "string" || /[^!-~]/.test(token.trim()))
    throw new TidemarkError("unauthorized", "a token must be a string of printable ASCII");
  return token.trim();
}

/** When two thirds of the time left have passed, or half a minute before the end if that is later. */
function renewal(ends: number): number {
  const left = ends - Date.now();
  return Date.now() + Math.max((2 * left) / 3, left - 30_000, 200);
}

/** A token that is no JWT has no end. */
function expiry(token: string): number {
  try {
    const { exp } = JSON.parse(atob((token.split(".")[1] ?? "").replaceAll("-", "+").replaceAll("_", "/"))) as { exp: number };
    return exp * 1000 || Infinity;
  } catch {
    return Infinity;
  }
}
