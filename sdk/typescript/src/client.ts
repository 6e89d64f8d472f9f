import { type Annotation, commit, type Write, type WriteOptions, writeOf } from "./commit.js";
import { TidemarkError } from "./errors.js";
import { checkKey } from "./keys.js";
import { Lease, type LeaseOptions } from "./lease.js";
import { type HistoryEntry, history, type ListOptions, list } from "./list.js";
import { fetchObject, loadBefore } from "./load.js";
import { Lock, type LockOptions } from "./lock.js";
import { Mirror, type MirrorOptions } from "./mirror.js";
import { type Loaded, loaded, type Revision, type StoredObject } from "./objects.js";
import { type CallOptions, type ConnectOptions, demand } from "./options.js";
import { Session } from "./session.js";
import { type Snapshot, view } from "./snapshot.js";
import { type Transaction, update } from "./transaction.js";
import { type WatchEvent, type WatchOptions, watch } from "./watch.js";

export interface CommitOptions extends CallOptions, Annotation {
  /** Commit only if the key is at this tid, or with 0 does not exist. Otherwise the call fails with `conflict`. */
  ifTid?: number | undefined;
  /** Made up by default. Give one to settle an `outcome_unknown` by making the same call again. */
  idempotencyKey?: string | undefined;
}

/** Returns a client once it follows a server. It fails if none can be used within the timeout, and at once if the token is refused. */
export async function connect(options: ConnectOptions): Promise<Client> {
  const session = new Session(options);
  session.feed.start();
  await session.feed.ready(options.signal);
  return new Client(session);
}

/** A connection to a store, with a cache that its invalidations keep correct. */
export class Client {
  readonly #session: Session;

  /** @internal */
  constructor(session: Session) {
    this.#session = session;
  }

  /** Whether answers from the cache may have been superseded just now. */
  get stale(): boolean {
    return !this.#session.feed.current;
  }

  /** Returns a key's current revision, or undefined if it has none. It sees this client's own writes, and after `sync` everyone's. */
  async load(key: string, options?: CallOptions): Promise<Loaded | undefined> {
    options?.signal?.throwIfAborted();
    const { cache, feed } = this.#session;
    const entry = cache.get(key);
    if (entry) {
      const current = feed.current;
      // With no server to ask, what may be outdone is served all the same, being marked stale. An absence cannot be marked.
      if (current ? cache.unseen <= cache.cursor : entry.bytes && (!feed.stream || cache.unseen <= cache.cursor)) {
        return entry.bytes && loaded(entry, entry.bytes, !current);
      }
    }
    return fetchObject(this.#session, key, undefined, options?.signal);
  }

  /** Returns a key's newest revision strictly before a tid, or undefined if it had none then. */
  async loadBefore(key: string, before: number, options?: CallOptions): Promise<Loaded | undefined> {
    demand(Number.isSafeInteger(before), "before must be a tid");
    return loadBefore(this.#session, key, Math.max(before, 1), options?.signal);
  }

  /** Writes a value, and returns its tid. */
  async put(key: string, value: string | Uint8Array, options: WriteOptions & CommitOptions = {}): Promise<number> {
    return this.#commit(writeOf(key, value, options), options);
  }

  /** Deletes a key, and returns the tid of that. It is no error if the key does not exist. */
  async delete(key: string, options: CommitOptions = {}): Promise<number> {
    checkKey(key);
    return this.#commit({ key }, options);
  }

  /** Yields keys in byte order, from one snapshot: the present, or that before a tid. */
  list(options: ListOptions & { before?: number | undefined; values: true }): AsyncGenerator<StoredObject, void>;
  list(options?: ListOptions & { before?: number | undefined }): AsyncGenerator<Revision, void>;
  list(options: ListOptions & { before?: number | undefined } = {}): AsyncGenerator<Revision, void> {
    return list(this.#session, options, options.before);
  }

  /** Yields a key's revisions and deletions, newest first. */
  history(key: string, options?: CallOptions): AsyncGenerator<HistoryEntry, void> {
    return history(this.#session, key, options?.signal);
  }

  /** Calls a function with a snapshot that has every commit acknowledged before, and again if a pack or a restore overtakes that. */
  view<T>(fn: (snapshot: Snapshot) => T | Promise<T>, options?: CallOptions): Promise<T> {
    return view(this.#session, fn, options?.signal);
  }

  /** Calls a function and commits its writes if what it read is unchanged, or else calls it again. Returns the tid, if it wrote anything. */
  update(fn: (tx: Transaction) => unknown, options: Annotation & CallOptions = {}): Promise<number | undefined> {
    return update(this.#session, fn, options);
  }

  /** Returns when the cache and the mirrors have every commit acknowledged, to anyone, before the call. */
  async sync({ signal }: CallOptions = {}): Promise<void> {
    const { feed, mirrors } = this.#session;
    const others = Array.from(mirrors, ({ feed }) =>
      feed.sync(signal).catch((error: unknown) => {
        if (!feed.life.signal.aborted) throw error;
      }),
    );
    await Promise.all([feed.sync(signal), ...others]);
  }

  /** Returns a copy of all the keys under a prefix, once that is loaded. The signal governs only the loading. */
  mirror(prefix: string, options: MirrorOptions = {}): Promise<Mirror> {
    return Mirror.open(this.#session, prefix, options);
  }

  /** Yields each transaction, in order and once, across outages, until the client is closed. It fails with `verify_required` if it cannot resume. */
  watch(options: WatchOptions = {}): AsyncGenerator<WatchEvent, void> {
    return watch(this.#session, options);
  }

  /** Makes a lease, which is renewed until it is revoked or lost or the client is closed. The signal governs only the call. */
  lease(options: LeaseOptions): Promise<Lease> {
    return Lease.grant(this.#session, options);
  }

  /** Waits until it holds a key under a lease, after those who began to wait before. The signal governs only the wait. A lock is not reentrant. */
  lock(key: string, options: LockOptions): Promise<Lock> {
    return Lock.acquire(this.#session, key, options);
  }

  /** Ends all calls, mirrors, watches and renewals. Leases keep their keys for the time that they have left. */
  async close(): Promise<void> {
    this.#session.life.end(new TidemarkError("closed", "the client is closed"));
    this.#session.cache.clear();
  }

  #commit(write: Write, { ifTid, idempotencyKey, user, description, meta, signal }: CommitOptions): Promise<number> {
    return commit(
      this.#session,
      { writes: [write], reads: ifTid === undefined ? [] : [[write.key, ifTid]], idempotencyKey, user, description, meta },
      signal,
    );
  }
}
