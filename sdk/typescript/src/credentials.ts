import { describe, hasCode, TidemarkError } from "./errors.js";
import type { ConnectOptions } from "./options.js";
import { abortable, now } from "./waiting.js";

interface Asked {
  readonly token: Promise<string>;
  /** The wall-clock time from which to ask again. */
  expires: number;
  /** When to give up on an answer that has not come. */
  overdue: number;
}

/** Keeps the current token. Concurrent requests share one call of the function that gives it. */
export class Credentials {
  readonly #source: ConnectOptions["token"];
  readonly #timeout: number;
  #asked: Asked | undefined;

  constructor(source: ConnectOptions["token"], timeout: number) {
    this.#source = source;
    this.#timeout = timeout;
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
    const asked: Asked = {
      expires: Infinity,
      overdue: now() + this.#timeout,
      token: (async () => source())().then(
        (token) => {
          asked.overdue = Infinity;
          asked.expires = expiry(checked(token));
          return token.trim();
        },
        (cause: unknown) => {
          asked.expires = 0;
          throw new TidemarkError("unavailable", `the token function failed: ${describe(cause)}`, { cause });
        },
      ),
    };
    this.#asked = asked;
    return asked;
  }
}

function checked(token: string): string {
  if (typeof token !== "string" || /[^!-~]/.test(token.trim()))
    throw new TidemarkError("unauthorized", "a token must be a string of printable ASCII");
  return token.trim();
}

/** A token that is no JWT, or has expired already by a clock that may be wrong, is kept until it is refused. */
function expiry(token: string): number {
  try {
    const { exp } = JSON.parse(atob((token.split(".")[1] ?? "").replaceAll("-", "+").replaceAll("_", "/"))) as { exp: number };
    return exp * 1000 > Date.now() ? exp * 1000 : Infinity;
  } catch {
    return Infinity;
  }
}
