import { hasCode, TidemarkError, Voided } from "./errors.js";
import { checkFresh, decode, foreign, type Request } from "./http.js";
import { checkKey } from "./keys.js";
import { loadBefore } from "./load.js";
import { objectOf, type Revision, revisionOf } from "./objects.js";
import { type CallOptions, demand } from "./options.js";
import type { Session } from "./session.js";
import type * as wire from "./wire.js";

export interface ListOptions extends CallOptions {
  prefix?: string | undefined;
  /** The first key, and the one before which to end, whatever the order. */
  start?: string | undefined;
  end?: string | undefined;
  reverse?: boolean | undefined;
  /** The most keys to yield. Breaking out of the loop does the same, but has fetched a whole page. */
  limit?: number | undefined;
  /** Brings the values too. */
  values?: boolean | undefined;
}

/** A revision or a deletion, with the record of the transaction that made it. */
export interface HistoryEntry extends Revision {
  readonly deleted: boolean;
  /** Its value has been destroyed. */
  readonly erased: boolean;
  readonly time: Date;
  readonly user: string;
  readonly description: string;
  /** Who the server authenticated, whatever `user` claims. */
  readonly identity: string | undefined;
  readonly meta: Record<string, unknown> | undefined;
}

const fullPage = 1000;

/** Yields keys from one snapshot. With `values`, each is a StoredObject. */
export async function* list(session: Session, options: ListOptions, before: number | undefined): AsyncGenerator<Revision, void> {
  const { prefix = "", start, end, limit = Infinity, values, signal } = options;
  demand(limit >= 0 && (Number.isInteger(limit) || limit === Infinity), "limit must be a whole number");
  if (limit === 0) return;
  const query = { prefix, start, end, before, order: options.reverse ? "desc" : undefined, values: values || undefined };
  let asOf = 0;
  const open = (page: wire.Listing) => {
    asOf = page.as_of;
    return page.objects?.every(({ key }) => key.startsWith(prefix)) ? page.objects : undefined;
  };
  let count = 0;
  for await (const object of pages(session, { path: "/v1/objects", query }, Math.min(limit, fullPage), open, signal)) {
    if (values) {
      // A large value is left out of its page.
      const whole = objectOf(object, object.tid) ?? (await loadBefore(session, object.key, before ?? asOf + 1, signal));
      if (whole?.tid !== object.tid) throw new Voided();
      yield whole;
    } else {
      yield revisionOf(object, object.tid);
    }
    if (++count === limit) return;
  }
}

export async function* history(session: Session, key: string, signal: AbortSignal | undefined): AsyncGenerator<HistoryEntry, void> {
  checkKey(key);
  const escaped = encodeURIComponent(key);
  const open = (page: wire.History) => (page.revisions?.every((revision) => revision.key === key) ? page.revisions : undefined);
  try {
    for await (const entry of pages(
      session,
      { path: `/v1/history/${escaped}`, headers: { "Tidemark-Key": escaped } },
      fullPage,
      open,
      signal,
    )) {
      const { deleted = false, erased = false, user, description, identity, meta } = entry;
      yield { ...revisionOf(entry, entry.tid), deleted, erased, time: new Date(entry.time), user, description, identity, meta };
    }
  } catch (error) {
    if (!hasCode(error, "not_found")) throw error;
  }
}

/** `open` returns a page's entries, or undefined if they are not what was asked for. */
async function* pages<P extends wire.Page, E extends wire.Revision>(
  session: Session,
  request: Request,
  limit: number,
  open: (page: P) => E[] | undefined,
  signal: AbortSignal | undefined,
): AsyncGenerator<E, void> {
  const { cache } = session;
  const key = request.headers?.["Tidemark-Key"];
  let cursor: string | undefined;
  let resets: number | undefined;
  do {
    const { entries, next, ticket } = await session.call({ signal, slow: true }, async (send) => {
      const ticket = cache.ticket();
      const reply = await send({ ...request, query: { ...request.query, limit, cursor, known_tid: ticket.cursor, min_tid: ticket.floor } });
      // The node has no room for so many values.
      if (reply.response.status === 503 && request.query?.values) limit = Math.ceil(limit / 2);
      if (key && /^%2F|%2F%2F/.test(key) && reply.response.status < 500 && reply.response.headers.get("Tidemark-Key") !== key) {
        throw new TidemarkError(
          "invalid_key",
          "the key cannot be reached: a proxy may merge its slashes, and drops the Tidemark-Key header",
        );
      }
      const page = decode<P>(reply, "as_of");
      const entries = open(page);
      if (!entries) throw foreign(reply.response);
      if (!cursor && request.query?.before === undefined) checkFresh(page.as_of, Math.max(ticket.cursor, ticket.floor));
      if (ticket.resets !== cache.resets) throw new Voided();
      for (const entry of entries) cache.note(entry.key, Math.max(entry.tid, entry.next_tid ?? 0));
      return { entries, next: page.next_cursor, ticket };
    });
    resets ??= ticket.resets;
    if (resets !== ticket.resets) throw new Voided();
    cursor = next;
    for (const entry of entries) {
      signal?.throwIfAborted();
      yield entry;
    }
  } while (cursor);
}
