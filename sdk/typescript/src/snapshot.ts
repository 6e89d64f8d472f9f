import { hasCode, Voided } from "./errors.js";
import { type ListOptions, list } from "./list.js";
import { loadBefore } from "./load.js";
import type { Revision, StoredObject } from "./objects.js";
import type { CallOptions } from "./options.js";
import type { Session } from "./session.js";
import { abortable } from "./waiting.js";

/** The store as of one tid, for the duration of a `view` or an `update`. */
export class Snapshot {
  /** The last transaction that it includes. */
  readonly tid: number;
  /** @internal The failures that show it to have been overtaken by a pack, an erase or a restore. */
  readonly overtaken = new Set<unknown>();
  readonly #session: Session;
  readonly #resets: number;
  readonly #signal: AbortSignal | undefined;

  /** @internal */
  constructor(session: Session, signal: AbortSignal | undefined) {
    this.tid = session.cache.cursor;
    this.#session = session;
    this.#resets = session.cache.resets;
    this.#signal = signal;
  }

  async load(key: string, options?: CallOptions): Promise<StoredObject | undefined> {
    try {
      const found = await loadBefore(this.#session, key, this.tid + 1, options?.signal ?? this.#signal);
      this.#check();
      return found;
    } catch (error) {
      throw this.#noted(error);
    }
  }

  list(options: ListOptions & { values: true }): AsyncGenerator<StoredObject, void>;
  list(options?: ListOptions): AsyncGenerator<Revision, void>;
  async *list(options: ListOptions = {}): AsyncGenerator<Revision, void> {
    try {
      for await (const revision of list(this.#session, { ...options, signal: options.signal ?? this.#signal }, this.tid + 1)) {
        this.#check();
        yield revision;
      }
      this.#check();
    } catch (error) {
      throw this.#noted(error);
    }
  }

  #check(): void {
    if (this.#resets !== this.#session.cache.resets) throw new Voided();
  }

  #noted(error: unknown): unknown {
    if (error instanceof Voided || hasCode(error, "packed")) this.overtaken.add(error);
    return error;
  }
}

/** Work that takes longer than the store keeps its history would lose every snapshot. */
export const mostOvertaken = 10;

export async function view<T>(session: Session, fn: (snapshot: Snapshot) => T | Promise<T>, signal: AbortSignal | undefined): Promise<T> {
  for (let runs = 1; ; runs++) {
    await session.feed.sync(signal);
    const snapshot = new Snapshot(session, signal);
    try {
      return await abortable(Promise.resolve(fn(snapshot)), signal);
    } catch (error) {
      if (!snapshot.overtaken.has(error) || runs === mostOvertaken) throw error;
    }
  }
}
