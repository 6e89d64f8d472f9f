import type { Entry } from "./cache.js";
import { abortable, ignore, Scope } from "./waiting.js";

interface Flight {
  readonly scope: Scope;
  readonly answer: Promise<Entry>;
  callers: number;
}

/** Lets concurrent loads of one thing share a request, which lasts while any of them waits. */
export class SharedLoads {
  readonly #flights = new Map<string, Flight>();

  async share(name: string, signal: AbortSignal | undefined, load: (signal: AbortSignal) => Promise<Entry>): Promise<Entry> {
    signal?.throwIfAborted();
    const flight = this.#flights.get(name) ?? this.#start(name, load);
    flight.callers++;
    try {
      return await abortable(flight.answer, signal);
    } finally {
      if (--flight.callers === 0) flight.scope.end();
    }
  }

  #start(name: string, load: (signal: AbortSignal) => Promise<Entry>): Flight {
    const scope = new Scope();
    const flight = { scope, answer: load(scope.signal), callers: 0 };
    this.#flights.set(name, flight);
    scope.signal.addEventListener("abort", () => this.#flights.delete(name));
    flight.answer.catch(ignore).finally(() => scope.end());
    return flight;
  }
}
