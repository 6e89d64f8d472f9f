import { TidemarkError } from "./errors.js";
import { checkFresh, decode } from "./http.js";
import { checkKey, utf8 } from "./keys.js";
import type { Revision } from "./objects.js";
import { demand } from "./options.js";
import type { Session } from "./session.js";

export interface WriteOptions {
  /** By default text/plain for a string, and application/octet-stream for bytes. */
  contentType?: string | undefined;
  /** A lease, or its id, for the key to end with. */
  lease?: string | { readonly id: string } | undefined;
  /** How many milliseconds after the commit the key is to end; at least 1,000. */
  ttl?: number | undefined;
}

/** What a writer says about its transaction. It shows in histories. */
export interface Annotation {
  user?: string | undefined;
  description?: string | undefined;
  meta?: Record<string, unknown> | undefined;
}

/** Without bytes, a deletion. */
export interface Write {
  readonly key: string;
  readonly bytes?: Uint8Array<ArrayBuffer>;
  readonly contentType?: string;
  readonly lease?: string | undefined;
  readonly ttl?: string | undefined;
}

export interface Range {
  prefix: string;
  start: string | undefined;
  end: string | undefined;
  as_of: number;
}

export interface Commit extends Annotation {
  readonly writes: readonly Write[];
  /** Prefixes to delete, before the writes. */
  readonly prefixes?: readonly string[];
  /** The tids that keys must be at; zero for one that must not exist. */
  readonly reads?: Iterable<readonly [string, number]>;
  readonly ranges?: readonly Range[];
  readonly idempotencyKey?: string | undefined;
}

export function writeOf(key: string, value: string | Uint8Array, { contentType, lease, ttl }: WriteOptions = {}): Write {
  checkKey(key);
  const isText = typeof value === "string";
  demand(isText || ArrayBuffer.isView(value), "a value must be a string or a Uint8Array");
  return {
    key,
    // A copy, since the caller may change its own while this is sent again or cached.
    bytes: isText ? utf8(value) : new Uint8Array(new Uint8Array(value.buffer, value.byteOffset, value.byteLength)),
    contentType: contentType || (isText ? "text/plain; charset=utf-8" : "application/octet-stream"),
    lease: typeof lease === "object" ? lease.id : lease,
    ttl: ttl === undefined ? undefined : `${ttl}ms`,
  };
}

export function revisionAt({ key, bytes, contentType = "", lease }: Write, tid: number): Revision {
  return { key, tid, size: bytes?.length ?? 0, contentType, lease };
}

/** It begins with the time, which keeps the server's index of them compact. */
export function newIdempotencyKey(): string {
  return Date.now().toString(36) + Array.from(crypto.getRandomValues(new Uint32Array(4)), (n) => n.toString(36)).join("");
}

/** Commits, repeating that as needed under an idempotency key, and lets the client read its own writes. */
export async function commit(session: Session, t: Commit, signal: AbortSignal | undefined): Promise<number> {
  const { cache } = session;
  const { writes, prefixes = [], ranges, user, description, meta } = t;
  demand(t.idempotencyKey === undefined || /^[!-~]+$/.test(t.idempotencyKey), "an idempotency key must be printable ASCII with no space");
  const json = utf8(
    JSON.stringify({
      writes: [
        ...prefixes.map((prefix) => ({ prefix, delete: true })),
        ...writes.map(({ key, bytes, contentType, lease, ttl }) =>
          bytes ? { key, attached: bytes.length, content_type: contentType, lease, ttl } : { key, delete: true },
        ),
      ],
      reads: Array.from(t.reads ?? [], ([key, tid]) => ({ key, tid })),
      ranges,
      user,
      description,
      meta,
    }),
  );
  const body = new Blob([json, ...writes.flatMap(({ bytes }) => (bytes ? [bytes] : []))]);
  const headers = { "Idempotency-Key": t.idempotencyKey ?? newIdempotencyKey(), "Tidemark-Json-Length": String(json.length) };
  const ticket = cache.ticket();
  // The tid of a repeat may be from long ago.
  const isNew = (): boolean => t.idempotencyKey === undefined && ticket.resets === cache.resets;
  let tid: number;
  try {
    tid = await session.call({ signal, write: true, slow: true, size: body.size }, async (send) => {
      const { tid } = decode<{ tid: number }>(await send({ path: "/v1/commit", headers, body }), "tid");
      checkFresh(tid, isNew() ? ticket.cursor : 0);
      return tid;
    });
  } catch (error) {
    if (error instanceof TidemarkError && ticket.resets === cache.resets) for (const c of error.conflicts) cache.note(c.key, c.currentTid);
    throw error;
  }
  cache.raise(tid);
  for (const write of writes) {
    // The lease that a ttl gets is not known here.
    if (isNew() && write.ttl === undefined) cache.put(ticket, { ...revisionAt(write, tid), bytes: write.bytes, asOf: tid });
    else cache.note(write.key, tid);
  }
  await session.expect(tid, prefixes.length > 0 ? undefined : writes.map(({ key }) => key));
  return tid;
}
