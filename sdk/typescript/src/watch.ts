import { fromProblem, TidemarkError } from "./errors.js";
import { Feed, type Position, type Subscriber } from "./feed.js";
import { objectOf, type StoredObject } from "./objects.js";
import type { CallOptions } from "./options.js";
import type { Session } from "./session.js";
import { Bell } from "./waiting.js";
import type { Transaction } from "./wire.js";

export interface WatchOptions extends CallOptions {
  /** Prefixes and exact keys to watch. With neither, all keys; with only empty lists, none. */
  prefix?: string | readonly string[] | undefined;
  key?: string | readonly string[] | undefined;
  /** The tid to start after. By default, the last that the client knows of at the call. */
  since?: number | undefined;
  /** Brings each value of up to `maxSize` bytes, which is 64 KiB by default. */
  values?: boolean | undefined;
  maxSize?: number | undefined;
}

export interface Change {
  readonly key: string;
  readonly deleted: boolean;
  /** What was written, if values were asked for and this one is neither too large nor erased. */
  readonly object: StoredObject | undefined;
}

/** A transaction, with those of its changes that are watched. */
export interface WatchEvent {
  readonly tid: number;
  readonly changes: readonly Change[];
}

export function watch(session: Session, options: WatchOptions): AsyncGenerator<WatchEvent, void> {
  // A generator's body would not run until its first turn, and so miss what is committed until then.
  const tid = options.since ?? Math.max(session.cache.cursor, session.cache.floor);
  return follow(session, options, { storeId: session.feed.position?.storeId ?? "", tid });
}

async function* follow(session: Session, options: WatchOptions, from: Position): AsyncGenerator<WatchEvent, void> {
  const { prefix, key, values, maxSize, signal } = options;
  const bell = new Bell();
  let ready: Transaction[] = [];
  const subscriber: Subscriber = {
    async apply(update) {
      if (update.type !== "invalidate") return;
      ready = update.transactions;
      bell.ring();
      await bell.until(() => ready.length === 0, feed.life.signal);
    },
    async reset({ reason, last_tid }) {
      const error = fromProblem({
        code: "verify_required",
        detail: `the changes since ${feed.cursor} cannot be replayed (${reason})`,
        reason,
        last_tid,
      });
      feed.life.end(error);
      throw error;
    },
    changed() {
      if (feed.refusal) feed.life.end(feed.refusal);
    },
  };
  const feed: Feed = new Feed(session.network, subscriber, {
    selection: { prefix, key },
    values: values ? { values, max_size: maxSize } : {},
    from,
    beside: session.feed,
    // Nothing else would tell if a balancer has given this stream to a node that hangs.
    probe: Math.max(session.network.timeout / 3, 300),
    signal,
  });
  // A node would take an empty selection for all keys.
  if ((prefix ?? key) === undefined || [prefix ?? [], key ?? []].flat().length > 0) feed.start();
  try {
    for (;;) {
      await bell.until(() => ready.length > 0, feed.life.signal);
      for (const { tid, changes } of ready) {
        feed.life.signal.throwIfAborted();
        session.cache.noteShown(tid, changes);
        yield {
          tid,
          changes: changes.map((change) => ({ key: change.key, deleted: change.deleted === true, object: objectOf(change, tid) })),
        };
      }
      ready = [];
      bell.ring();
    }
  } catch (error) {
    if (error !== session.life.signal.reason) throw error;
  } finally {
    feed.life.end(new TidemarkError("closed", "the watch has ended"));
  }
}
