import { newIdempotencyKey } from "./commit.js";
import { describe, hasCode, NoReply, TidemarkError } from "./errors.js";
import { decode } from "./http.js";
import type { CallOptions } from "./options.js";
import { send } from "./retry.js";
import type { Session } from "./session.js";
import { Bell, now, onAbort, Scope, sleep } from "./waiting.js";

export interface LeaseOptions extends CallOptions {
  /** How many milliseconds after its last renewal the store ends it; at least 1,000. */
  ttl: number;
}

/** Returns the time since the call. The monotonic clock stands still while a machine sleeps, so the wall clock counts too. */
function stopwatch(): () => number {
  const [monotonic, wall] = [now(), Date.now()];
  return () => Math.max(now() - monotonic, Date.now() - wall);
}

/** Keeps the keys that are written with it for as long as this process renews it, which it does by itself. */
export class Lease {
  readonly id: string;
  readonly ttl: number;
  readonly #session: Session;
  readonly #life: Scope;
  /** The time since the last request was sent that gave it its whole ttl. */
  #age: () => number;
  #failure: unknown;

  private constructor(session: Session, id: string, ttl: number, age: () => number) {
    this.id = id;
    this.ttl = ttl;
    this.#session = session;
    this.#age = age;
    this.#life = new Scope(session.life.signal);
    session.leases.add(this.#life);
    onAbort(this.#life.signal, () => session.leases.delete(this.#life));
  }

  /** @internal */
  static async grant(session: Session, { ttl, signal }: LeaseOptions): Promise<Lease> {
    const request = { path: "/v1/leases", headers: { "Idempotency-Key": newIdempotencyKey() }, body: JSON.stringify({ ttl: `${ttl}ms` }) };
    let age = stopwatch();
    const { id } = await session.call({ signal }, async (send) => decode<{ id: string }>(await send(request), "id"));
    if (age() > ttl / 3) {
      age = await session.call({ signal }, async (send) => {
        const sent = stopwatch();
        decode<{ expires_at: string }>(await send(renewal(id)), "expires_at");
        return sent;
      });
    }
    const lease = new Lease(session, id, ttl, age);
    void lease.#keep();
    return lease;
  }

  /**
   * Aborts when the lease can no longer be counted on: when it is revoked, when the client is closed or finds that the store has lost
   * history, or nine tenths of the ttl after the last successful renewal was sent. That is before the store could have ended it.
   */
  get signal(): AbortSignal {
    // After a pause of the process, its user may run before any timer.
    this.#checkClock();
    return this.#life.signal;
  }

  /** Ends the lease now, and deletes its keys. It is no error if it had ended. If this fails, it ends when its ttl is up. */
  async revoke({ signal }: CallOptions = {}): Promise<void> {
    this.#life.end(new TidemarkError("lease_ended", `lease ${this.id} was revoked`));
    const request = { method: "DELETE", path: pathOf(this.id), headers: { "Idempotency-Key": newIdempotencyKey() } };
    try {
      const { tid } = await this.#session.call({ signal, write: true, slow: true }, async (send) =>
        decode<{ tid: number }>(await send(request), "tid"),
      );
      await this.#session.expect(tid);
    } catch (error) {
      if (!hasCode(error, "lease_ended")) throw error;
    }
  }

  #left(): number {
    return 0.9 * this.ttl - this.#age();
  }

  #checkClock(): void {
    if (this.#left() > 0) return;
    const why = this.#failure === undefined ? "" : `: ${describe(this.#failure)}`;
    this.#life.end(new TidemarkError("lease_ended", `lease ${this.id} could not be renewed within its ttl of ${this.ttl} ms${why}`));
  }

  async #keep(): Promise<void> {
    while (!this.signal.aborted) {
      const wait = this.ttl / 3 - this.#age();
      await (wait > 0 ? sleep(Math.min(wait, 1000), this.#life.signal) : this.#renew());
    }
  }

  /** A renewal cannot wait for the client to find that its node hangs. While that is silent, the others are asked in turn. */
  async #renew(): Promise<void> {
    const { network, feed } = this.#session;
    const scope = new Scope(this.#life.signal);
    const bell = new Bell();
    const first = Math.max(network.servers.indexOf(feed.stream?.server ?? ""), 0);
    for (let turn = 0; !this.signal.aborted && !scope.signal.aborted; turn++) {
      const server = network.servers[(first + turn) % network.servers.length] ?? "";
      const sent = stopwatch();
      const request = new Scope(scope.signal);
      void sleep(Math.min(network.timeout + 1000, this.ttl), request.signal).then(() => request.end(new NoReply(`${server} is silent`)));
      send(network, server, renewal(this.id), request.signal)
        .finally(() => request.end())
        .then((reply) => {
          decode<{ expires_at: string }>(reply, "expires_at");
          this.#checkClock();
          [this.#age, this.#failure] = [sent, undefined];
          scope.end();
        })
        .catch((error: unknown) => {
          if (scope.signal.aborted) return;
          this.#failure = error;
          // Any other server may be of another store.
          if (hasCode(error, "lease_ended") && server === feed.stream?.server) this.#life.end(error);
          if (turn < network.servers.length - 1) bell.ring();
        });
      await bell.wait(scope.signal, Math.min(this.ttl / 10, 2000, this.#left()));
    }
  }
}

function pathOf(id: string): string {
  return `/v1/leases/${encodeURIComponent(id)}`;
}

function renewal(id: string): { method: string; path: string } {
  return { method: "POST", path: `${pathOf(id)}/renew` };
}
