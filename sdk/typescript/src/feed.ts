import { dial, type Network, type Preference } from "./dial.js";
import { describe, hasCode, isRefusal, NoReply, TidemarkError } from "./errors.js";
import { begin, checkFresh, decode, finish, type Query } from "./http.js";
import type { Stream } from "./stream.js";
import { uniqueWait } from "./transports.js";
import { Bell, ignore, now, Scope, sleep } from "./waiting.js";
import type { Replay, Reset, Update } from "./wire.js";

/** Where a feed is in a store's log. */
export interface Position {
  readonly storeId: string;
  readonly tid: number;
}

/** What a feed keeps up to date: the cache, a mirror or a watch. */
export interface Subscriber {
  /** Called for each new stream, before its messages. */
  begin?(stream: Stream): void | Promise<void>;
  /** The cursor moves once this has returned. */
  apply(update: Update): void | Promise<void>;
  /** Returns where to go on from after a refused replay; undefined for the end of the log. */
  reset?(reset: Reset, stream: Stream): Promise<Position | undefined>;
  /** Called before a node is asked for the latest. What it returns is called once the cursor covers that. */
  checkpoint?(): () => void;
  /** Called when the cursor, the stream or the proof of freshness has changed. */
  changed?(): void;
}

export interface FeedOptions {
  readonly selection?: Query;
  readonly values?: Query;
  readonly from?: Position;
  /** A feed whose node to try first. */
  readonly beside?: Feed;
  /** How often to ask for a sign of life, in milliseconds. */
  readonly probe?: number;
  readonly signal?: AbortSignal | undefined;
}

/** Follows the invalidations across streams, nodes and outages, with no gap and no repeat. */
export class Feed {
  readonly life: Scope;
  readonly bell = new Bell();
  position: Position | undefined;
  /** The stream, while it is live. */
  stream: Stream | undefined;
  /** Why there is none. */
  failure: unknown;
  /** A time before which every commit is known to have been applied. */
  confirmed = -Infinity;

  readonly #network: Network;
  readonly #subscriber: Subscriber;
  readonly #options: FeedOptions;
  readonly #followers = new Set<() => void>();
  #server = 0;
  #snapshotParts = 0;
  #examined: Stream | undefined;
  #irreplaceable: Stream | undefined;
  #successor: { stream: Stream; from: Position | undefined; covered: (() => void) | undefined } | undefined;
  #syncsSent = 0;
  #syncsAnswered = 0;

  constructor(network: Network, subscriber: Subscriber, options: FeedOptions = {}) {
    this.#network = network;
    this.#subscriber = subscriber;
    this.#options = options;
    this.position = options.from;
    this.life = new Scope(network.life, options.signal);
  }

  get cursor(): number {
    return this.position?.tid ?? 0;
  }

  /** Whether what has been applied may be passed off as current. */
  get current(): boolean {
    const { maxStaleness } = this.#network;
    return this.stream !== undefined && (maxStaleness === Infinity || now() - this.confirmed <= maxStaleness);
  }

  start(): void {
    this.#run().catch((error: unknown) => this.life.end(error));
    this.#probe().catch(ignore);
  }

  /** Waits for the first live stream, and fails early if that is refused. */
  async ready(signal: AbortSignal | undefined): Promise<void> {
    const scope = new Scope(this.life.signal, signal);
    try {
      // A long snapshot is not limited by the timeout while it keeps coming.
      const settled = (): boolean => this.stream !== undefined || isRefusal(this.failure);
      for (let before = -1; before !== this.#snapshotParts && !settled(); ) {
        before = this.#snapshotParts;
        await this.bell.until(settled, scope.signal, this.#network.timeout);
      }
      scope.signal.throwIfAborted();
      if (!this.stream) throw this.outage();
    } catch (error) {
      this.life.end(error);
      throw error;
    } finally {
      scope.end();
    }
  }

  /** Calls back whenever a stream has become live. Returns a function that cancels that. */
  onStream(callback: () => void): () => void {
    this.#followers.add(callback);
    return () => void this.#followers.delete(callback);
  }

  outage(): unknown {
    if (isRefusal(this.failure)) return this.failure;
    const message = `no server could be used for ${this.#network.timeout} ms: ${describe(this.failure ?? "no reply")}`;
    return new TidemarkError("unavailable", message, { cause: this.failure });
  }

  /** Returns when the cursor covers every commit acknowledged before, through any change of stream within the timeout. */
  async sync(signal?: AbortSignal): Promise<void> {
    const { timeout, patience } = this.#network;
    const scope = new Scope(this.life.signal, signal);
    const began = now();
    let asked: Stream | undefined;
    let failure: unknown;
    let done = false;
    try {
      // The answer may be behind a backlog, so the timeout runs from when that last moved.
      for (let moved = began, cursor = this.cursor; !done; ) {
        scope.signal.throwIfAborted();
        const { stream } = this;
        if (this.cursor !== cursor && stream?.socket) [moved, cursor] = [now(), this.cursor];
        if (now() - moved >= timeout)
          throw stream ? (failure ?? new NoReply(`${stream.server} has not answered a sync in ${timeout} ms`)) : this.outage();
        if (stream && stream !== asked) {
          asked = stream;
          this.#catchUp(stream, scope.signal).then(
            () => {
              done = true;
              this.bell.ring();
            },
            async (error: unknown) => {
              failure = error;
              await sleep(patience / 4, scope.signal);
              if (asked === stream) asked = undefined;
              this.bell.ring();
            },
          );
        } else if (now() - began >= patience) {
          this.examine(true);
        }
        await this.bell.wait(scope.signal, Math.min(patience, moved + timeout - now()));
      }
    } finally {
      scope.end();
    }
  }

  /** Syncs in the background. If the node is slow to answer, the feed moves to one that says hello sooner. */
  examine(overdue = false): void {
    const { stream } = this;
    if (!stream || this.#examined === stream) return;
    this.#examined = stream;
    const scope = new Scope(stream.life.signal);
    this.#catchUp(stream, scope.signal).then(() => scope.end(), ignore);
    this.#replace(stream, scope.signal, overdue)
      .catch(ignore)
      .finally(() => {
        scope.end();
        if (this.#examined === stream) this.#examined = undefined;
      });
  }

  async #replace(stream: Stream, signal: AbortSignal, overdue: boolean): Promise<void> {
    const { patience } = this.#network;
    await sleep(overdue ? patience / 2 : patience, signal);
    signal.throwIfAborted();
    const [from, covered] = [this.position, this.#subscriber.checkpoint?.()];
    const successor = await dial(
      this.#network,
      this.#query(),
      { server: this.#server + 1, polls: stream.transport === "polls" },
      this.life.signal,
      signal,
    );
    // A websocket that is bringing a backlog, or waits for its reader, is not hung.
    if (signal.aborted || this.#irreplaceable === stream || !stream.awaited || (stream.socket && now() - stream.heard < patience / 2))
      return successor.life.end();
    this.#successor = { stream: successor, from, covered };
    stream.life.end(new NoReply(`${stream.server} is slow to answer`));
  }

  async #catchUp(stream: Stream, caller: AbortSignal): Promise<void> {
    const scope = new Scope(stream.life.signal, caller);
    const [asked, covered] = [now(), this.#subscriber.checkpoint?.()];
    try {
      await (stream.socket ? this.#syncOnSocket(stream, scope.signal) : this.#syncByRequest(stream, scope.signal));
      scope.signal.throwIfAborted();
    } finally {
      scope.end();
    }
    covered?.();
    this.confirmed = Math.max(this.confirmed, asked);
    this.#announce();
  }

  async #syncOnSocket(stream: Stream, signal: AbortSignal): Promise<void> {
    const id = this.#syncsSent + 1;
    // A node answers one at a time, so further callers share the next.
    await this.bell.until(() => this.#syncsSent >= id || this.#syncsSent - this.#syncsAnswered < 3, signal);
    signal.throwIfAborted();
    if (this.#syncsSent < id) stream.socket?.send(JSON.stringify({ type: "sync", id: ++this.#syncsSent }));
    await this.bell.until(() => this.#syncsAnswered >= id, signal);
  }

  /** Asks what follows the cursor, and waits until the stream has brought that. */
  async #syncByRequest(stream: Stream, signal: AbortSignal): Promise<void> {
    for (let more = true; more; ) {
      const since = this.cursor;
      const request = {
        path: "/v1/invalidations",
        query: { ...this.#options.selection, store_id: stream.hello.store_id, since, wait: uniqueWait(0) },
      };
      let page: Replay;
      try {
        page = await this.#network.credentials.use(signal, async (token) =>
          decode<Replay>(await finish(await begin(stream.server, token, request, signal), signal), "transactions", "last_tid"),
        );
      } catch (error) {
        if (!hasCode(error, "verify_required")) throw error;
        const { reason, lastTid = 0 } = error;
        // Only this stream can bring that much: another would be refused too.
        if (reason === "too_old") this.#irreplaceable = stream;
        else stream.life.end(error);
        await this.bell.until(() => this.cursor >= lastTid, signal);
        this.#irreplaceable = undefined;
        return;
      }
      checkFresh(page.last_tid, since);
      const owed = page.transactions.at(-1)?.tid ?? 0;
      await this.bell.until(() => this.cursor >= owed, signal);
      signal.throwIfAborted();
      await this.#apply({ type: "bookmark", tid: page.last_tid }, stream);
      more = page.more;
    }
  }

  async #probe(): Promise<void> {
    const interval = Math.min(this.#options.probe ?? Infinity, this.#network.maxStaleness / 3);
    while (interval < Infinity && !this.life.signal.aborted) {
      await sleep(Math.max(interval, 10), this.life.signal);
      if (this.stream?.awaited) this.examine();
    }
  }

  #query(): Query {
    return { ...this.#options.selection, ...this.#options.values, store_id: this.position?.storeId, since: this.position?.tid };
  }

  #preference(): Preference {
    const model = this.#options.beside?.stream;
    return model ? { server: this.#network.servers.indexOf(model.server), polls: model.transport === "polls" } : { server: this.#server };
  }

  async #run(): Promise<void> {
    const { signal } = this.life;
    for (let pause = 10; !signal.aborted; ) {
      let [stream, covered] = [this.#successor?.stream, this.#successor?.covered];
      try {
        // A successor is of no use if the cursor has moved since it was opened.
        if (!stream || this.#successor?.from?.tid !== this.position?.tid) {
          if (stream) this.#server = this.#network.servers.indexOf(stream.server);
          stream?.life.end();
          covered = this.#subscriber.checkpoint?.();
          stream = await dial(this.#network, this.#query(), this.#preference(), signal);
        }
        this.#successor = undefined;
        this.#server = this.#network.servers.indexOf(stream.server);
        await this.#follow(stream, covered);
      } catch (error) {
        this.failure = error;
        if (this.#successor?.stream === stream) this.#successor = undefined;
        if (!this.#successor) this.#server++;
      }
      stream?.life.end(this.failure ?? new NoReply("the stream was reset"));
      if (stream && this.confirmed >= stream.asked) pause = 10;
      this.#announce();
      if (!this.#successor) await sleep(pause * (0.5 + Math.random()), signal);
      pause = Math.min(2 * pause, 2 * this.#network.patience);
    }
  }

  /** Returns after a reset. */
  async #follow(stream: Stream, covered: (() => void) | undefined): Promise<void> {
    const { hello, life } = stream;
    life.signal.addEventListener("abort", () => {
      if (this.stream !== stream) return;
      this.stream = undefined;
      this.failure = life.signal.reason;
      this.#announce();
    });
    this.#syncsSent = this.#syncsAnswered = 0;
    await this.#subscriber.begin?.(stream);
    for (;;) {
      const message = await stream.read();
      if (message.type === "reset") {
        this.stream = undefined;
        this.#announce();
        this.position = await this.#subscriber.reset?.(message, stream);
        return;
      }
      if (message.type === "hello") throw new NoReply("the stream said hello twice");
      await this.#apply(message, stream);
      life.signal.throwIfAborted();
      if (message.type === "bookmark") this.#syncsAnswered = Math.max(this.#syncsAnswered, message.id ?? 0);
      const complete = message.type === "bookmark" || (message.type === "snapshot" && !message.more);
      if (!this.stream && complete && message.tid >= hello.last_tid) {
        covered?.();
        this.stream = stream;
        this.failure = undefined;
        this.confirmed = Math.max(this.confirmed, stream.asked);
        if (!this.current) this.examine();
        for (const callback of this.#followers) callback();
      }
      this.#announce();
    }
  }

  async #apply(update: Update, stream: Stream): Promise<void> {
    // Without a pause here, nobody sees the subscriber's state ahead of the cursor.
    const applying = this.#subscriber.apply(update);
    if (applying) await applying;
    const storeId = stream.hello.store_id;
    if (update.type === "snapshot") {
      this.#snapshotParts++;
      if (!update.more) this.position = { storeId, tid: update.tid };
    } else if (update.type === "bookmark" || update.type === "invalidate") {
      const tid = update.type === "bookmark" ? update.tid : (update.transactions.at(-1)?.tid ?? 0);
      this.position = { storeId, tid: Math.max(tid, this.cursor) };
    }
  }

  #announce(): void {
    this.#subscriber.changed?.();
    this.bell.ring();
  }
}
