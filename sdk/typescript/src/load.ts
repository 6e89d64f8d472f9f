import type { Entry } from "./cache.js";
import { hasCode, Voided } from "./errors.js";
import { checkFresh, decode, foreign, problemOf, type Query, type Reply } from "./http.js";
import { checkKey } from "./keys.js";
import { altered, bytesOf, type Loaded, loaded, revisionOf } from "./objects.js";
import type { Send } from "./retry.js";
import type { Session } from "./session.js";
import type { Listing } from "./wire.js";

interface Answer extends Entry {
  readonly nextTid: number;
}

/** Loads a key as it was before a tid, from the cache if that can tell. */
export async function loadBefore(
  session: Session,
  key: string,
  before: number,
  signal: AbortSignal | undefined,
): Promise<Loaded | undefined> {
  signal?.throwIfAborted();
  const entry = session.cache.getBefore(key, before);
  return entry ? entry.bytes && loaded(entry, entry.bytes, !session.feed.current) : fetchObject(session, key, before, signal);
}

/** Loads a key from a node, and offers it to the cache. */
export async function fetchObject(
  session: Session,
  key: string,
  before: number | undefined,
  signal: AbortSignal | undefined,
): Promise<Loaded | undefined> {
  checkKey(key);
  const { cursor, floor, streams, resets } = session.cache.ticket();
  // A request that was sent before the client learned something may bring what is older than that.
  const name = `${cursor} ${floor} ${streams} ${resets} ${before} ${key}`;
  const answer = await session.loads.share(name, signal, (signal) => ask(session, key, before, signal));
  return answer.bytes && loaded(answer, answer.bytes, false);
}

function ask(session: Session, key: string, before: number | undefined, signal: AbortSignal): Promise<Answer> {
  const { cache } = session;
  return session.call({ signal }, async (send) => {
    const ticket = cache.ticket();
    const fresh = { known_tid: ticket.cursor, min_tid: ticket.floor };
    const escaped = encodeURIComponent(key);
    const reply = await send({ path: `/v1/objects/${escaped}`, query: { ...fresh, before }, headers: { "Tidemark-Key": escaped } });
    const answer = answerOf(reply, key) ?? (await loadByBody(send, key, before, fresh));
    checkFresh(answer.asOf, Math.max(ticket.cursor, ticket.floor));
    if (answer.tid >= (before ?? Infinity) || (answer.nextTid !== 0 && answer.nextTid < (before ?? Infinity)))
      throw foreign(reply.response);
    if (ticket.resets !== cache.resets) throw new Voided();
    if (answer.nextTid === 0) cache.put(ticket, answer);
    else cache.note(key, answer.nextTid);
    return answer;
  });
}

/** Returns undefined if a proxy has dropped the headers that tie the reply to the key and its size. */
function answerOf(reply: Reply, key: string): Answer | undefined {
  const { response, body } = reply;
  const exists = response.status === 200;
  if (!exists) {
    const problem = problemOf(reply);
    if (!hasCode(problem, "not_found", "deleted")) throw problem;
  }
  const number = (name: string): number => Number(response.headers.get(name) || Number.NaN);
  const [tid, asOf, size, echo] = [
    number("Tidemark-Tid"),
    number("Tidemark-As-Of"),
    number("Tidemark-Size"),
    response.headers.get("Tidemark-Key"),
  ];
  if (!(tid >= (exists ? 1 : 0) && asOf >= tid) || (echo !== null && echo !== encodeURIComponent(key))) throw foreign(response);
  if (echo === null || (exists && Number.isNaN(size))) return undefined;
  if (exists && body.length !== size) throw altered(key);
  return {
    key,
    tid,
    size: exists ? size : 0,
    contentType: fromHeader(response.headers.get("Content-Type") ?? ""),
    lease: response.headers.get("Tidemark-Lease") ?? undefined,
    bytes: exists ? body : undefined,
    asOf,
    nextTid: number("Tidemark-Next-Tid") || 0,
  };
}

/** fetch gives a character for each byte of a header, where a node sends UTF-8. */
function fromHeader(text: string): string {
  return /[\x80-\xff]/.test(text) ? new TextDecoder().decode(Uint8Array.from(text, (byte) => byte.charCodeAt(0))) : text;
}

/** Names the key in JSON, where no proxy merges its slashes. */
async function loadByBody(send: Send, key: string, before: number | undefined, query: Query): Promise<Answer> {
  const reply = await send({ path: "/v1/load", query, body: JSON.stringify({ keys: [key], before }) });
  const { objects, as_of } = decode<Listing>(reply, "objects", "as_of");
  const object = objects[0];
  if (object?.key !== key) throw foreign(reply.response);
  const exists = object.tid !== 0 && !object.deleted;
  const bytes = exists ? bytesOf({ base64: "", ...object }) : undefined;
  return { ...revisionOf(object, object.tid), bytes, asOf: as_of, nextTid: object.next_tid ?? 0 };
}
