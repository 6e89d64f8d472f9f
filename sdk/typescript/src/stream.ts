import { clock } from "./clock.js";
import { NoReply, TidemarkError } from "./errors.js";
import type { Query } from "./http.js";
import type { Socket } from "./socket.js";
import { byEvents, byPolls, bySocket, type Messages, type Route } from "./transports.js";
import { ignore, type Scope, sleep } from "./waiting.js";
import type { Hello, Message } from "./wire.js";

export type Transport = "websocket" | "events" | "polls";

/** One connection to a node's invalidations, which has said hello. */
export class Stream {
  readonly server: string;
  readonly token: string;
  readonly transport: Transport;
  readonly life: Scope;
  /** When it was asked for. Once it has caught up, it has all that was committed before then. */
  readonly asked = clock();
  /** When bytes last came, or the wait for them began. */
  heard = clock();
  /** When two heartbeats will have been missed, unless bytes come. */
  due = Infinity;
  /** When that last happened. What came afterwards may have lain in a buffer, and proves nothing. */
  lapsed = -Infinity;
  hello!: Hello;
  socket: Socket | undefined;
  readonly #messages: Messages;
  #reading = false;
  #quiet = Infinity;

  private constructor(server: string, token: string, query: Query, transport: Transport, life: Scope) {
    this.server = server;
    this.token = token;
    this.transport = transport;
    this.life = life;
    const route: Route = {
      server,
      token,
      query,
      signal: life.signal,
      heard: () => {
        this.heard = clock();
        if (this.heard > this.due) this.lapsed = this.due;
        this.due = this.heard + this.#quiet;
      },
    };
    this.#messages =
      transport === "websocket"
        ? bySocket(route, (socket) => {
            this.socket = socket;
          })
        : transport === "events"
          ? byEvents(route)
          : byPolls(route);
  }

  /** The stream lasts until `life` ends, which a failure to open it does too. */
  static async open(server: string, token: string, query: Query, transport: Transport, life: Scope): Promise<Stream> {
    const stream = new Stream(server, token, query, transport, life);
    try {
      const hello = await stream.read();
      if (hello.type !== "hello" || typeof hello.last_tid !== "number") throw new NoReply(`${server} is not a Tidemark server`);
      if (hello.read_only) throw new TidemarkError("read_only", `${server} is read-only, and may lag`);
      stream.hello = hello;
      stream.#quiet = 2 * hello.heartbeat_ms + 1000;
      stream.due = clock() + stream.#quiet;
    } catch (error) {
      life.end(error);
      throw error;
    }
    stream.#endOnSilence().catch(ignore);
    return stream;
  }

  /** Whether its reader is waiting for it, and not the other way round. */
  get awaited(): boolean {
    return this.#reading;
  }

  async read(): Promise<Message> {
    this.heard = clock();
    this.#reading = true;
    const next = await this.#messages.next();
    this.#reading = false;
    this.life.signal.throwIfAborted();
    if (next.done) throw new NoReply(`the stream from ${this.server} ended`);
    return next.value;
  }

  async #endOnSilence(): Promise<void> {
    const quiet = this.#quiet;
    while (!this.life.signal.aborted) {
      const left = this.#reading ? this.heard + quiet - clock() : quiet;
      // A timer does not count a machine's sleep.
      if (left > 0) await sleep(Math.min(left, 1000), this.life.signal);
      else this.life.end(new NoReply(`${this.server} has been silent for ${quiet} ms`));
    }
  }
}
