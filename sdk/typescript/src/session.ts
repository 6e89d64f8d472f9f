import { Cache } from "./cache.js";
import { Credentials } from "./credentials.js";
import type { Network } from "./dial.js";
import { hasCode, NoReply, TidemarkError } from "./errors.js";
import { Feed, type Position, type Subscriber } from "./feed.js";
import { Gate } from "./gate.js";
import { checkFresh, decode, type Reply, type Request } from "./http.js";
import { type ConnectOptions, settingsOf } from "./options.js";
import { type Call, retry, type Send, send } from "./retry.js";
import { SharedLoads } from "./shared.js";
import type { Stream } from "./stream.js";
import { ignore, Scope, sleep } from "./waiting.js";
import type { Reset, Update } from "./wire.js";

/** A local copy with a stream of its own. */
export interface Follower {
  readonly feed: Feed;
  /** Returns once it shows a commit, or says that it is stale. Undefined keys may be any. */
  expect(tid: number, keys: readonly string[] | undefined): Promise<void>;
}

/** A client's shared state: its cache, the feed that keeps that correct, and the node to which requests go. */
export class Session implements Subscriber {
  readonly life = new Scope();
  readonly network: Network;
  readonly cache: Cache;
  readonly feed: Feed;
  readonly loads = new SharedLoads();
  readonly mirrors = new Set<Follower>();
  readonly leases = new Set<Scope>();
  readonly #reads = new Gate();
  readonly #writes = new Gate();

  constructor(options: ConnectOptions) {
    const settings = settingsOf(options);
    this.network = { ...settings, credentials: new Credentials(options.token, settings.timeout), life: this.life.signal, latency: 0 };
    this.cache = new Cache(settings.cacheSize);
    this.feed = new Feed(this.network, this);
    // A node that has failed this feed has probably failed the others.
    this.feed.onStream(() => {
      for (const { feed } of this.mirrors) feed.examine();
    });
  }

  call<T>(call: Call, attempt: (send: Send) => Promise<T>): Promise<T> {
    // Writes may wait for locks, and must not keep reads waiting too.
    const gate = call.write ? this.#writes : this.#reads;
    return gate.pass(call.signal, (began) => retry(this.network, this.feed, call, began, attempt));
  }

  /** Keeps the cache and the mirrors from passing off anything older than a commit as current. */
  async expect(tid: number, keys?: readonly string[]): Promise<void> {
    if (!keys) this.cache.noteUnseen(tid);
    await Promise.all(Array.from(this.mirrors, (mirror) => mirror.expect(tid, keys).catch(ignore)));
  }

  async begin(stream: Stream): Promise<void> {
    if (!this.feed.position) this.cache.restart(stream.hello.last_tid);
    this.cache.beginStream(stream.hello.prefix ?? "");
    if (this.leases.size > 0) await this.#checkHistory(stream);
  }

  apply(update: Update): void {
    if (update.type === "bookmark") this.cache.advance([], update.tid);
    if (update.type === "invalidate") this.cache.advance(update.transactions, update.transactions.at(-1)?.tid ?? 0);
  }

  checkpoint(): () => void {
    return this.cache.checkpoint();
  }

  async reset(reset: Reset, stream: Stream): Promise<Position> {
    const { cache } = this;
    cache.restart(cache.cursor);
    if (reset.reason === "other_store" || reset.reason === "unknown_tid") this.#endLeases();
    if (reset.reason === "other_store") {
      cache.clear();
      cache.floor = 0;
    }
    const tid = await this.#verify(stream, reset.last_tid).catch(() => {
      // An empty cache is right at any cursor.
      cache.clear();
      return reset.last_tid;
    });
    cache.restart(tid);
    return { storeId: stream.hello.store_id, tid };
  }

  /** Drops the entries that are no longer current, and returns the earliest tid at which the node looked. */
  async #verify(stream: Stream, known: number): Promise<number> {
    const entries = this.cache.list();
    let first: number | undefined;
    for (let done = 0, batch = 1000; done < entries.length; ) {
      const body = JSON.stringify({ entries: entries.slice(done, done + batch) });
      try {
        const reply = await this.#ask(stream, { path: "/v1/verify", query: { known_tid: first ?? known }, body });
        const verified = decode<{ as_of: number; stale: string[] }>(reply, "as_of", "stale");
        checkFresh(verified.as_of, first ?? known);
        this.cache.drop(verified.stale);
        first ??= verified.as_of;
        done += batch;
      } catch (error) {
        if (batch === 1 || !hasCode(error, "too_large", "invalid_request")) throw error;
        batch >>= 1;
      }
    }
    return first ?? known;
  }

  /** A restore may bring back keys that the client had let go of, which renewals would then keep for ever. */
  async #checkHistory(stream: Stream): Promise<void> {
    try {
      const query = { known_tid: Math.max(this.cache.cursor, this.cache.floor) };
      decode<{ store_id: string }>(await this.#ask(stream, { path: "/v1/status", query }), "store_id");
    } catch (error) {
      if (!hasCode(error, "verify_required")) throw error;
      if (error.reason === "unknown_tid") this.#endLeases();
    }
  }

  #endLeases(): void {
    for (const lease of this.leases)
      lease.end(new TidemarkError("lease_ended", "the lease was given up, since the store has lost history"));
  }

  /** Asks a stream's own node, before requests may go to it. */
  async #ask(stream: Stream, request: Request): Promise<Reply> {
    const scope = new Scope(stream.life.signal);
    void sleep(Math.max(this.network.timeout / 4, 1000), scope.signal).then(() => scope.end(new NoReply(`${stream.server} is silent`)));
    try {
      return await send(this.network, stream.server, request, scope.signal);
    } finally {
      scope.end();
    }
  }
}
