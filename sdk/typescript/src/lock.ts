import { type Commit, commit, newIdempotencyKey, writeOf } from "./commit.js";
import { hasCode, isTransient, TidemarkError } from "./errors.js";
import { checkKey, longestKey, utf8 } from "./keys.js";
import type { Lease } from "./lease.js";
import { fetchObject } from "./load.js";
import type { StoredObject } from "./objects.js";
import type { CallOptions } from "./options.js";
import { Replica } from "./replica.js";
import type { Session } from "./session.js";
import { abortable, ignore, Scope, sleep } from "./waiting.js";

export interface LockOptions extends CallOptions {
  lease: Lease;
  /** With false, the call fails with `lock_held` if the lock is held or waited for. */
  wait?: boolean | undefined;
}

/** A waiter's key is the lock's, this and a number. Numbers are used again, since a listing has to pass every key that there has ever been. */
const waitingInfix = "#waiting/";

/** A place in a lock's queue, whose order is that of the tids. */
interface Ticket {
  readonly key: string;
  readonly tid: number;
  readonly lease: string | undefined;
}

/**
 * A key that this process has created under a lease, and that others wait for. A process can be paused at any moment, and go on
 * unaware that its lock has passed to another. Only what checks the token, as `Transaction.guard` does, is safe from that.
 */
export class Lock {
  readonly key: string;
  readonly #session: Session;
  readonly #lease: Lease;
  /** Ends when the lock is given up or lost. */
  readonly #wanted: Scope;
  /** A copy of the lock's key and its tickets. */
  readonly #queue: Replica;
  /** Settles when nothing of the lock is left but what the lease's end will take. */
  #over: Promise<void> = Promise.resolve();
  #token = 0;
  #ticket: Ticket | undefined;
  /** The last commit of its own, which the queue has to show before it is believed. */
  #expected = 0;

  private constructor(session: Session, key: string, lease: Lease) {
    this.key = key;
    this.#session = session;
    this.#lease = lease;
    this.#wanted = new Scope(lease.signal);
    // The lock may be handed to a waiter whose stream hangs, and renewals would then keep it from all others.
    this.#queue = new Replica(session, 64 << 20, {
      selection: { key, prefix: key + waitingInfix },
      probe: lease.ttl / 4,
      signal: lease.signal,
    });
  }

  /** @internal */
  static async acquire(session: Session, key: string, { lease, wait = true, signal }: LockOptions): Promise<Lock> {
    checkKey(key);
    const longest = longestKey - waitingInfix.length - 8;
    if (utf8(key).length > longest)
      throw new TidemarkError(
        "invalid_key",
        `the key of a lock may be ${longest} bytes long at most, to leave room for those of its waiters`,
      );
    signal?.throwIfAborted();
    const lock = new Lock(session, key, lease);
    lock.#queue.feed.start();
    const acquired = lock.#acquire(wait);
    // Its commits are settled even if the caller has gone, since a key left under a living lease would block everyone.
    lock.#over = acquired
      .then(() => lock.#hold())
      .catch((error: unknown) => lock.#wanted.end(error))
      .then(() => lock.#release());
    lock.#over.catch(ignore).finally(() => lock.#queue.feed.life.end());
    try {
      await abortable(abortable(acquired, lock.#wanted.signal), signal);
      // What the last holder wrote is to be read.
      await session.expect(lock.#token);
      lock.signal.throwIfAborted();
      return lock;
    } catch (error) {
      lock.#wanted.end(error);
      throw error;
    }
  }

  /** The tid of the lock's key. Each holder has a greater one than the last. */
  get token(): number {
    return this.#token;
  }

  /** Aborts with the lease's signal, on `unlock`, or with `lock_lost` when the client hears that the key has changed. */
  get signal(): AbortSignal {
    return this.#lease.signal.aborted ? this.#lease.signal : this.#wanted.signal;
  }

  /** Passes the lock on to the first who waits, or deletes its key. It fails if the lock had been lost. After an abort, the client goes on trying. */
  async unlock({ signal }: CallOptions = {}): Promise<void> {
    this.#wanted.end(new TidemarkError("closed", "the lock has been released"));
    await abortable(this.#over, signal);
  }

  async #acquire(wait: boolean): Promise<void> {
    for (let misses = 1; this.#token === 0; ) {
      await this.#catchUp();
      const { objects, version } = this.#queue;
      const ticket = this.#ticket;
      const waiters = this.#waiters();
      try {
        if (ticket && objects.get(ticket.key)?.tid !== ticket.tid) {
          this.#claim(ticket, objects.get(this.key));
        } else if (!objects.has(this.key) && waiters[0]?.tid === ticket?.tid) {
          this.#token = await this.#commit(this.#passTo(ticket, this.#lease.id, 0));
        } else if (!wait) {
          throw new TidemarkError("lock_held", `the lock ${JSON.stringify(this.key)} is not free`);
        } else if (ticket) {
          await this.#news(version);
        } else {
          const key = this.key + waitingInfix + Math.floor(Math.random() * (2 * objects.size + (2 << Math.min(misses++, 12))));
          const lease = this.#lease.id;
          if (!objects.has(key))
            this.#ticket = {
              key,
              lease,
              tid: await this.#commit({ reads: [[key, 0]], writes: [writeOf(key, new Uint8Array(), { lease })] }),
            };
        }
      } catch (error) {
        if (!hasCode(error, "conflict")) throw error;
        await this.#news(version);
      }
    }
  }

  /** Finds out whether a ticket has gone because the holder has passed the lock on to it. */
  #claim(ticket: Ticket, holder: StoredObject | undefined): void {
    if (holder?.lease === this.#lease.id && holder.text() === String(ticket.tid)) this.#token = holder.tid;
    this.#ticket = undefined;
  }

  /** Rejects when the lock is given up or lost. */
  async #hold(): Promise<never> {
    for (;;) {
      await this.#catchUp();
      if (this.#queue.objects.get(this.key)?.tid !== this.#token) throw this.#lost();
      await this.#news(this.#queue.version);
    }
  }

  /** Gives up the ticket or the key, whichever is there. */
  async #release(): Promise<void> {
    const ticket = this.#ticket;
    if (this.#token === 0 && ticket && !(await this.#remove(ticket.key, ticket.tid))) {
      this.#claim(
        ticket,
        await this.#persist(
          () => fetchObject(this.#session, this.key, undefined, this.#lease.signal),
          () => true,
        ),
      );
    }
    if (this.#token === 0) return;
    // Passing it on saves the waiter a commit. If that fails, as when the waiter has gone, it is for the first to take it.
    const next = this.#waiters().find(({ tid }) => tid !== ticket?.tid);
    if (next && (await this.#commit(this.#passTo(next, next.lease, this.#token)).catch(ignore))) return;
    if (!(await this.#remove(this.key, this.#token))) throw this.#lost();
  }

  /** A ticket without a lease has been brought back by an undo or an import, and is nobody's. */
  #waiters(): Ticket[] {
    const isTicket = ({ key, lease }: Ticket): boolean =>
      key !== this.key && lease !== undefined && /^\d*$/.test(key.slice(this.key.length + waitingInfix.length));
    return [...this.#queue.objects.values()].filter(isTicket).sort((a, b) => a.tid - b.tid);
  }

  /** The commit that gives the lock to a waiter, if its key is at a tid. Its value tells which waiter that was. */
  #passTo(ticket: Ticket | undefined, lease: string | undefined, from: number): Commit {
    const write = writeOf(this.key, String(ticket?.tid ?? 0), { lease, contentType: "text/plain" });
    if (!ticket) return { reads: [[this.key, from]], writes: [write] };
    return {
      reads: [
        [this.key, from],
        [ticket.key, ticket.tid],
      ],
      writes: [write, { key: ticket.key }],
    };
  }

  /** Tells whether the key was still at the tid. */
  async #remove(key: string, tid: number): Promise<boolean> {
    try {
      await this.#commit({ reads: [[key, tid]], writes: [{ key }] }, true);
      return true;
    } catch (error) {
      if (hasCode(error, "conflict")) return false;
      throw error;
    }
  }

  /** If a commit must be made, or may have been, only the store's verdict on it counts as an outcome. */
  async #commit(made: Commit, insist = false): Promise<number> {
    const keyed = { ...made, idempotencyKey: newIdempotencyKey() };
    this.#expected = await this.#persist(
      () => commit(this.#session, keyed, this.#lease.signal),
      (error) => {
        insist ||= hasCode(error, "outcome_unknown");
        return !hasCode(error, "conflict", "lease_ended") && (insist || isTransient(error) || hasCode(error, "locked", "no_space"));
      },
    );
    return this.#expected;
  }

  /** Repeats something until the lease ends and makes it of no account. */
  async #persist<T>(action: () => Promise<T>, mayPass: (error: unknown) => boolean): Promise<T> {
    for (;;) {
      this.#lease.signal.throwIfAborted();
      try {
        return await action();
      } catch (error) {
        if (!mayPass(error)) throw error;
      }
      await sleep(this.#session.network.patience / 4, this.#lease.signal);
    }
  }

  async #catchUp(): Promise<void> {
    const queue = this.#queue;
    const { feed } = queue;
    await feed.bell.until(
      () => this.#failure() !== undefined || (queue.version > 0 && queue.whole && feed.cursor >= this.#expected),
      this.#wanted.signal,
    );
    this.#wanted.signal.throwIfAborted();
    if (this.#failure() !== undefined) throw this.#failure();
  }

  async #news(version: number): Promise<void> {
    const { feed } = this.#queue;
    await feed.bell.until(() => this.#queue.version !== version || this.#failure() !== undefined, this.#wanted.signal);
  }

  /** Why the queue will not be heard of again. A holder goes on, since its lease decides how long it may. */
  #failure(): unknown {
    const { feed } = this.#queue;
    return feed.life.signal.reason ?? (this.#token === 0 ? feed.refusal : undefined);
  }

  #lost(): TidemarkError {
    return new TidemarkError("lock_lost", `the lock ${JSON.stringify(this.key)} is no longer at tid ${this.#token}`);
  }
}
