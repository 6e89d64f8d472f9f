import { clock, roughClock } from "./clock.js";
import { dial, type Network, type Preference } from "./dial.js";
import { describe, hasCode, isRefusal, NoReply, ProxyRefusal, TidemarkError } from "./errors.js";
import { begin, checkFresh, finish, type Query } from "./http.js";
import type { Stream } from "./stream.js";
import { replayOf, uniqueWait } from "./transports.js";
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

interface Successor {
  readonly stream: Stream;
  readonly from: Position | undefined;
  readonly covered: (() => void) | undefined;
  /** It takes over from a healthy stream, and counts as live from the start. */
  readonly seamless?: boolean;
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
  /** Set while streams are refused, and there is no hope of a better token. */
  refusal: unknown;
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
  #successor: Successor | undefined;
  /** Keeps the cursor still while a successor is opened from it. */
  #hold: Promise<void> | undefined;
  #refusedSince: number | undefined;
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
    const { stream, confirmed } = this;
    // After a sleep or a freeze, the caller may run before any timer.
    const time = roughClock();
    return stream !== undefined && time <= stream.due && confirmed >= stream.lapsed && time - confirmed <= this.#network.maxStaleness;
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

  /** Fails if waiting for a stream is of no use. A function may give a better token at any time. */
  checkAdmitted(): void {
    if (this.refusal && !this.#network.credentials.renewable) throw this.refusal;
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
        this.checkAdmitted();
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
    if (signal.aborted || this.#irreplaceable === stream || !stream.awaited || (stream.socket && clock() - stream.heard < patience / 2))
      return successor.life.end();
    this.#successor = { stream: successor, from, covered };
    stream.life.end(new NoReply(`${stream.server} is slow to answer`));
  }

  /** Moves to a stream with the next token before a node ends this one. */
  async #renew(stream: Stream): Promise<void> {
    const { signal } = stream.life;
    const { credentials, patience } = this.#network;
    for (let tries = 0; tries < 3 && (await credentials.outlast(stream.token, signal, tries > 0)); tries++) {
      const [from, covered] = [this.position, this.#subscriber.checkpoint?.()];
      const holding = new Scope(signal);
      this.#hold = sleep(patience, holding.signal);
      try {
        const preference = { server: this.#server, polls: stream.transport === "polls" };
        const successor = await dial(this.#network, this.#query(), preference, this.life.signal, signal);
        if (!signal.aborted && from?.tid === this.position?.tid) {
          const { store_id, prefix, last_tid } = successor.hello;
          const seamless = this.current && store_id === stream.hello.store_id && prefix === stream.hello.prefix && last_tid >= this.cursor;
          this.#successor = { stream: successor, from, covered, seamless };
          return stream.life.end(new NoReply("the stream's token has been replaced"));
        }
        successor.life.end();
      } catch (error) {
        if (isRefusal(error)) return;
      } finally {
        this.#hold = undefined;
        holding.end();
      }
      await sleep(patience, signal);
    }
  }

  async #catchUp(stream: Stream, caller: AbortSignal): Promise<void> {
    const scope = new Scope(stream.life.signal, caller);
    const [asked, covered] = [clock(), this.#subscriber.checkpoint?.()];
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
          replayOf(await finish(await begin(stream.server, token, request, signal), signal)),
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
      await this.#hold;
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
      let { stream, covered, seamless } = this.#successor ?? {};
      try {
        // A successor is of no use if the cursor has moved since it was opened.
        if (!stream || this.#successor?.from?.tid !== this.position?.tid || stream.life.signal.aborted) {
          if (stream) this.#server = this.#network.servers.indexOf(stream.server);
          stream?.life.end();
          this.#suspend();
          [this.#successor, stream, seamless] = [undefined, undefined, false];
          covered = this.#subscriber.checkpoint?.();
          stream = await dial(this.#network, this.#query(), this.#preference(), signal);
        }
        this.#successor = this.#refusedSince = this.refusal = undefined;
        this.#server = this.#network.servers.indexOf(stream.server);
        await this.#follow(stream, covered, seamless);
      } catch (error) {
        if (!stream) this.#dialFailed(error);
        // A poll is refused when its token expires, which says nothing of the next token.
        else this.failure = isRefusal(error) ? new NoReply(`the stream was ended: ${describe(error)}`, { cause: error }) : error;
        if (!this.#successor) this.#server++;
      }
      stream?.life.end(this.failure ?? new NoReply("the stream was reset"));
      if (stream && this.confirmed >= stream.asked) pause = 10;
      this.#announce();
      if (!this.#successor) await sleep(pause * (0.5 + Math.random()), signal);
      pause = Math.min(2 * pause, 2 * this.#network.patience);
    }
    this.#suspend();
  }

  #dialFailed(error: unknown): void {
    const { credentials, timeout } = this.#network;
    this.failure = error;
    const passing = error instanceof ProxyRefusal && error.code !== "too_large";
    this.#refusedSince = isRefusal(error) && !passing ? (this.#refusedSince ?? now()) : undefined;
    // A function may renew late. A token that is valid but too narrow is less likely to change, and a sync waits for the verdict.
    let grace = 0;
    if (credentials.renewable && hasCode(error, "unauthorized")) grace = Math.max(timeout, 5000);
    if (credentials.renewable && hasCode(error, "forbidden")) grace = Math.min(timeout / 4, 2000);
    this.refusal = this.#refusedSince !== undefined && now() - this.#refusedSince >= grace ? error : undefined;
  }

  #suspend(): void {
    this.stream = undefined;
    this.#announce();
  }

  /** Returns after a reset. */
  async #follow(stream: Stream, covered: (() => void) | undefined, seamless = false): Promise<void> {
    const { hello, life } = stream;
    life.signal.addEventListener("abort", () => {
      if (this.stream !== stream || this.#successor?.seamless) return;
      this.failure = life.signal.reason;
      this.#suspend();
    });
    this.#syncsSent = this.#syncsAnswered = 0;
    let live = false;
    if (seamless) {
      [this.stream, this.failure] = [stream, undefined];
      void sleep(this.#network.patience, life.signal).then(() => {
        if (!live && this.stream === stream) this.#suspend();
      });
    }
    await this.#subscriber.begin?.(stream);
    for (;;) {
      const message = await stream.read();
      if (message.type === "reset") {
        this.#suspend();
        this.position = await this.#subscriber.reset?.(message, stream);
        return;
      }
      if (message.type === "hello") throw new NoReply("the stream said hello twice");
      if (this.#hold) await this.#hold;
      life.signal.throwIfAborted();
      await this.#apply(message, stream);
      life.signal.throwIfAborted();
      if (message.type === "bookmark") this.#syncsAnswered = Math.max(this.#syncsAnswered, message.id ?? 0);
      const complete = message.type === "bookmark" || (message.type === "snapshot" && !message.more);
      if (!live && complete && message.tid >= hello.last_tid) {
        live = true;
        covered?.();
        this.stream = stream;
        this.failure = undefined;
        this.confirmed = Math.max(this.confirmed, stream.asked);
        if (!this.current) this.examine();
        for (const callback of this.#followers) callback();
        this.#renew(stream).catch(ignore);
      }
      if (live && this.confirmed < stream.lapsed) this.examine();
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
