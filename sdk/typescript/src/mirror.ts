import { clock } from "./clock.js";
import { TidemarkError } from "./errors.js";
import { compareKeys } from "./keys.js";
import type { StoredObject } from "./objects.js";
import { type CallOptions, demand } from "./options.js";
import { Replica } from "./replica.js";
import type { Follower, Session } from "./session.js";
import { abortable, onAbort } from "./waiting.js";
import type { Update } from "./wire.js";

export interface MirrorOptions extends CallOptions {
  /** The memory that it may take; 256 MiB by default. Past that it fails with `too_large`. */
  maxBytes?: number | undefined;
}

/** A mirror at one moment. It never changes, and iterates in order of key. */
export interface MirrorSnapshot extends Iterable<[string, StoredObject]> {
  /** It may have been superseded. */
  readonly stale: boolean;
  readonly size: number;
  get(key: string): StoredObject | undefined;
  has(key: string): boolean;
  keys(): IterableIterator<string>;
  values(): IterableIterator<StoredObject>;
}

/** All the keys under a prefix, in memory and kept current. Reads never wait, and see whole transactions only. */
export class Mirror implements MirrorSnapshot {
  readonly #replica: Replica;
  readonly #session: Session;
  readonly #listeners = new Set<() => void>();
  /** The latest commit of this client's that it has to show, and how many waits for one have been given up. */
  #owed = 0;
  #misses = 0;
  #snapshot: { view: MirrorSnapshot; version: number } | undefined;
  #order: { keys: string[]; version: number } | undefined;
  #told = { version: 0, stale: true, ended: false };
  #expiry: ReturnType<typeof setTimeout> | undefined;

  private constructor(session: Session, prefix: string, maxBytes: number) {
    this.#session = session;
    this.#replica = new Replica(session, maxBytes, { selection: { prefix } }, () => {
      const misses = this.#misses;
      // A commit that a sync has not brought was lost, or changed nothing here.
      return () => {
        if (misses === this.#misses) this.#owed = 0;
      };
    });
    const { feed } = this.#replica;
    this.#replica.received = (update) => this.#note(update);
    this.#replica.changed = () => {
      if (feed.refusal) feed.life.end(feed.refusal);
      this.#tell();
    };
    const follower: Follower = {
      feed,
      expect: async (tid, keys) => {
        if (!keys || keys.some((key) => key.startsWith(prefix))) await this.#expect(tid, !keys);
      },
    };
    session.mirrors.add(follower);
    onAbort(feed.life.signal, () => {
      session.mirrors.delete(follower);
      this.#tell();
    });
  }

  /** @internal */
  static async open(session: Session, prefix: string, { maxBytes = 256 << 20, signal }: MirrorOptions): Promise<Mirror> {
    demand(Number.isSafeInteger(maxBytes) && maxBytes > 0, "maxBytes must be a whole number above zero");
    const mirror = new Mirror(session, prefix, maxBytes);
    const replica = mirror.#replica;
    replica.feed.start();
    await replica.feed.ready(signal);
    try {
      await abortable(
        replica.feed.bell.until(() => replica.version > 0, replica.feed.life.signal),
        signal,
      );
    } catch (error) {
      mirror.close();
      throw error;
    }
    if (replica.feed.cursor < session.cache.floor) await mirror.#expect(session.cache.floor, true);
    return mirror;
  }

  /** Whether it may have been superseded: no stream is live, `maxStaleness` has passed, or a write of this client's is late. */
  get stale(): boolean {
    const { feed, whole } = this.#replica;
    return !feed.current || !whole || feed.cursor < this.#owed;
  }

  /** Why it has stopped for good: `closed`, `too_large`, `unauthorized` or `forbidden`. It then stays as it was, and stale. */
  get error(): TidemarkError | undefined {
    const reason: unknown = this.#replica.feed.life.signal.reason;
    return reason instanceof TidemarkError ? reason : undefined;
  }

  get size(): number {
    return this.#replica.objects.size;
  }

  get(key: string): StoredObject | undefined {
    return this.#replica.objects.get(key);
  }

  has(key: string): boolean {
    return this.#replica.objects.has(key);
  }

  keys(): IterableIterator<string> {
    return this.getSnapshot().keys();
  }

  values(): IterableIterator<StoredObject> {
    return this.getSnapshot().values();
  }

  [Symbol.iterator](): Iterator<[string, StoredObject]> {
    return this.getSnapshot()[Symbol.iterator]();
  }

  /** Calls back after each change, of `stale` and `error` too. Returns a function that cancels that. It needs no `this`. */
  readonly subscribe = (listener: () => void): (() => void) => {
    const own = (): void => listener();
    this.#listeners.add(own);
    return () => void this.#listeners.delete(own);
  };

  /** Returns the same object until something changes, as React's `useSyncExternalStore` asks. It needs no `this`. */
  readonly getSnapshot = (): MirrorSnapshot => {
    const { stale } = this;
    const { objects, version, keysVersion } = this.#replica;
    if (this.#snapshot?.version === version && this.#snapshot.view.stale === stale) return this.#snapshot.view;
    this.#replica.lent = true;
    const keys = (): IterableIterator<string> => {
      if (this.#order?.version !== keysVersion) this.#order = { keys: [...objects.keys()].sort(compareKeys), version: keysVersion };
      return this.#order.keys.values();
    };
    const view: MirrorSnapshot = {
      stale,
      size: objects.size,
      get: (key) => objects.get(key),
      has: (key) => objects.has(key),
      keys,
      *values() {
        for (const key of keys()) yield objects.get(key) as StoredObject;
      },
      *[Symbol.iterator]() {
        for (const object of view.values()) yield [object.key, object];
      },
    };
    this.#snapshot = { view, version };
    // Whoever finds it stale before a timer does must still hear when that ends.
    if (stale !== this.#told.stale) this.#tell();
    return view;
  };

  close(): void {
    this.#replica.feed.life.end(new TidemarkError("closed", "the mirror is closed"));
  }

  /** Keeps a load from going back behind what this shows. */
  #note(update: Update): void {
    const { cache, feed } = this.#session;
    if (update.type === "invalidate") for (const { tid, changes } of update.transactions) cache.noteShown(tid, changes);
    if (update.type !== "snapshot" || update.tid <= cache.cursor) return;
    cache.noteShown(update.tid, update.objects ?? []);
    // The tid may be of a commit outside the token's prefix, and hits would then be off until the next heartbeat.
    feed.examine();
  }

  async #expect(tid: number, mayNotCome: boolean): Promise<void> {
    const { feed } = this.#replica;
    const { patience } = this.#session.network;
    const settled = (): boolean => feed.cursor >= tid || !feed.stream || feed.cursor < this.#owed;
    // A commit that changes nothing here is not sent, and only a sync moves the cursor past it.
    if (mayNotCome || !(await feed.bell.until(settled, feed.life.signal, Math.min(25, patience)))) feed.sync().catch(() => {});
    await feed.bell.until(settled, feed.life.signal, patience);
    if (feed.cursor >= tid) return;
    this.#owed = Math.max(this.#owed, tid);
    this.#misses++;
    feed.examine(true);
    this.#tell();
  }

  #tell(): void {
    const { stale } = this;
    const { version, feed } = this.#replica;
    const left = feed.confirmed + this.#session.network.maxStaleness - clock();
    clearTimeout(this.#expiry);
    if (!stale && left < 2 ** 31 - 2 && !feed.life.signal.aborted) this.#expiry = setTimeout(() => this.#tell(), left + 1);
    const ended = feed.life.signal.aborted;
    if (version === this.#told.version && stale === this.#told.stale && ended === this.#told.ended) return;
    this.#told = { version, stale, ended };
    // A listener that throws is reported as any callback is, and harms neither the stream nor the others.
    for (const listener of this.#listeners)
      queueMicrotask(() => {
        if (this.#listeners.has(listener)) listener();
      });
  }
}
