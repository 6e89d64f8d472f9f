import { LRUCache } from "lru-cache";
import { footprint, type Revision } from "./objects.js";
import type { Transaction } from "./wire.js";

/** A key's revision, or without bytes its absence, whose tid is that of the deletion or zero. */
export interface Entry extends Revision {
  readonly bytes: Uint8Array<ArrayBuffer> | undefined;
  /** A tid at which it was current. */
  readonly asOf: number;
}

/** The cache's state when a request was sent. */
export interface Ticket {
  readonly cursor: number;
  readonly floor: number;
  readonly streams: number;
  readonly resets: number;
}

/** Decides what may be stored, and what a stored entry proves. It holds each key's newest known revision. */
export class Cache {
  cursor = 0;
  /** The latest tid that a reply has told of, below which no read may go. */
  floor = 0;
  /** The latest of those whose keys are not known. Until the cursor is there, any entry may be outdone. */
  unseen = 0;
  /** Counts the events after which replies in flight are not used. */
  resets = 0;

  readonly #entries: LRUCache<string, Entry> | undefined;
  /** The keys that replies have shown to change after the cursor, with their latest tids. */
  readonly #ahead = new Map<string, number>();
  /** For each hash of a key, the last invalidation of such a key. */
  readonly #changed = new Float64Array(4096);
  #streams = 0;
  #raises = 0;
  #scope = "";
  /** Before a verification, a key that is absent may have come, gone and been packed away unheard of. */
  #verified = 0;

  constructor(size: number) {
    if (size > 0)
      this.#entries = new LRUCache({
        maxSize: size,
        maxEntrySize: Math.ceil(size / 4),
        sizeCalculation: (entry, key) => footprint(key, entry.size),
      });
  }

  ticket(): Ticket {
    return { cursor: this.cursor, floor: this.floor, streams: this.#streams, resets: this.resets };
  }

  get(key: string): Entry | undefined {
    return this.#entries?.get(key);
  }

  getBefore(key: string, before: number): Entry | undefined {
    const entry = before <= this.cursor + 1 ? this.get(key) : undefined;
    return entry && (entry.tid || Math.max(entry.asOf, this.#verified)) < before ? entry : undefined;
  }

  /** Takes in a revision that was current at its `asOf`. */
  put(ticket: Ticket, entry: Entry): void {
    const { key, tid, size, contentType, lease, bytes, asOf } = entry;
    this.note(key, tid);
    const changed = this.#changed[slot(key)] ?? 0;
    // If the stream has passed the revision without mentioning it, that is of a lost history.
    const lost = ticket.cursor < tid && tid <= this.cursor && changed < tid;
    const outdone = changed > asOf || (this.#ahead.get(key) ?? 0) > tid;
    if (ticket.streams !== this.#streams || ticket.resets !== this.resets || !key.startsWith(this.#scope) || lost || outdone) return;
    // Entries made by spreading differ in shape, which makes every hit slower.
    this.#entries?.set(key, { key, tid, size, contentType, lease, bytes, asOf });
  }

  /** Keeps older revisions of a key from being served, if the stream has yet to tell of a tid that changed it. */
  note(key: string, tid: number): void {
    if (tid <= this.cursor) return;
    this.raise(tid);
    if (tid <= (this.#ahead.get(key) ?? 0)) return;
    this.#ahead.set(key, tid);
    this.#entries?.delete(key);
  }

  /** Keeps all later reads from being older than a commit whose keys are not known. */
  noteUnseen(tid: number): void {
    this.raise(tid);
    this.unseen = Math.max(this.unseen, tid);
  }

  /** Keeps all later reads from being older than what another stream has shown, which may be only a part of a commit. */
  noteShown(tid: number, changes: readonly { key: string; tid?: number }[]): void {
    if (tid <= this.cursor) return;
    for (const change of changes) this.note(change.key, change.tid ?? tid);
    this.noteUnseen(tid);
  }

  raise(tid: number): void {
    this.floor = Math.max(this.floor, tid);
    this.#raises++;
  }

  advance(transactions: readonly Transaction[], cursor: number): void {
    for (const { tid, changes } of transactions) {
      for (const { key } of changes) {
        this.#changed[slot(key)] = tid;
        if ((this.#entries?.peek(key)?.tid ?? tid) < tid) this.#entries?.delete(key);
        if ((this.#ahead.get(key) ?? Infinity) <= tid) this.#ahead.delete(key);
      }
    }
    this.cursor = Math.max(this.cursor, cursor);
    this.#forget(this.cursor);
  }

  /** Drops what is newer than the cursor, which a failover may have lost, and what the new stream will not tell of. */
  beginStream(scope: string): void {
    this.#streams++;
    for (const key of this.#ahead.keys()) this.#entries?.delete(key);
    if (!this.#scope.startsWith(scope))
      this.drop(
        this.list()
          .map(({ key }) => key)
          .filter((key) => !key.startsWith(scope)),
      );
    this.#scope = scope;
  }

  /** What this returns is to be called once the cursor covers all that the store has now. What it has not reached by then was lost. */
  checkpoint(): () => void {
    const [raises, known] = [this.#raises, this.floor];
    return () => {
      if (raises !== this.#raises || known <= this.cursor) return;
      this.#forget(known);
      this.floor = this.cursor;
      this.unseen = Math.min(this.unseen, this.cursor);
    };
  }

  /** Voids the replies in flight, and moves the cursor to where the remaining entries are known to be current. */
  restart(cursor: number): void {
    this.resets++;
    this.#changed.fill(0);
    this.#forget(Infinity);
    this.unseen = this.floor;
    this.cursor = this.#verified = cursor;
  }

  list(): { key: string; tid: number }[] {
    return Array.from(this.#entries?.values() ?? [], ({ key, tid }) => ({ key, tid }));
  }

  drop(keys: readonly string[]): void {
    for (const key of keys) this.#entries?.delete(key);
  }

  clear(): void {
    this.#entries?.clear();
  }

  /** Drops what was learned of tids that are not in the log after all. */
  #forget(through: number): void {
    for (const [key, tid] of this.#ahead) {
      if (tid > through) continue;
      this.#ahead.delete(key);
      this.#entries?.delete(key);
    }
  }
}

function slot(key: string): number {
  let hash = 0x811c9dc5;
  for (let i = 0; i < key.length; i++) hash = Math.imul(hash ^ key.charCodeAt(i), 0x01000193);
  return (hash ^ (hash >>> 16)) & 4095;
}
