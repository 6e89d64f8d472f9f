import { type Annotation, type Commit, commit, type Range, revisionAt, type Write, type WriteOptions, writeOf } from "./commit.js";
import { hasCode, TidemarkError } from "./errors.js";
import { checkKey, checkUnicode, compareKeys, longestKey, utf8 } from "./keys.js";
import type { ListOptions } from "./list.js";
import { type Revision, StoredObject } from "./objects.js";
import { type CallOptions, demand } from "./options.js";
import type { Session } from "./session.js";
import { mostOvertaken, type Snapshot, view } from "./snapshot.js";
import { Scope, sleep } from "./waiting.js";

/** A snapshot, and the writes to be committed on top of it. Reads see those writes, with the largest tid there is. */
export class Transaction {
  readonly #snapshot: Snapshot;
  readonly #reads = new Map<string, number>();
  readonly #ranges: Range[] = [];
  readonly #writes = new Map<string, Write>();
  readonly #prefixes: string[] = [];
  #over = false;

  /** @internal */
  constructor(snapshot: Snapshot) {
    this.#snapshot = snapshot;
  }

  async load(key: string, options?: CallOptions): Promise<StoredObject | undefined> {
    const write = this.#writes.get(key);
    if (write || this.#prefixes.some((prefix) => key.startsWith(prefix))) return write && pending(write);
    const found = await this.#snapshot.load(key, options);
    this.#reads.set(key, found?.tid ?? 0);
    return found;
  }

  /** Sees the writes made before the loop began. The commit guards the part of the range that the loop has passed. */
  list(options: ListOptions & { values: true }): AsyncGenerator<StoredObject, void>;
  list(options?: ListOptions): AsyncGenerator<Revision, void>;
  async *list(options: ListOptions = {}): AsyncGenerator<Revision, void> {
    const { prefix = "", start, end, limit = Infinity } = options;
    if (limit === 0) return;
    const range: Range = { prefix, start, end, as_of: this.#snapshot.tid };
    this.#ranges.push(range);
    let count = 0;
    for await (const revision of this.#merged(options)) {
      // Keys have no control characters, so none lies between a key and that key with a space.
      if (options.reverse) range.start = revision.key;
      else range.end = utf8(revision.key).length < longestKey ? `${revision.key} ` : end;
      yield revision;
      if (++count === limit) return;
    }
    [range.start, range.end] = [start, end];
  }

  async *#merged(options: ListOptions): AsyncGenerator<Revision, void> {
    const { prefix = "", start, end, limit } = options;
    const order = (a: Revision, b: Revision): number => (options.reverse ? -1 : 1) * compareKeys(a.key, b.key);
    const [writes, prefixes] = [new Map(this.#writes), [...this.#prefixes]];
    const own = [...writes.values()]
      .filter(({ key }) => key.startsWith(prefix) && compareKeys(key, start ?? "") >= 0 && (!end || compareKeys(key, end) < 0))
      .flatMap((write) => pending(write) ?? [])
      .sort((a, b) => order(b, a));
    for await (const stored of this.#snapshot.list({
      ...options,
      limit: limit && prefixes.length === 0 ? limit + writes.size : undefined,
    })) {
      for (let next = own.at(-1); next && order(next, stored) <= 0; next = own.at(-1)) {
        own.pop();
        yield next;
      }
      if (!writes.has(stored.key) && !prefixes.some((deleted) => stored.key.startsWith(deleted))) yield stored;
    }
    yield* own.reverse();
  }

  put(key: string, value: string | Uint8Array, options?: WriteOptions): void {
    this.#checkOpen();
    this.#writes.set(key, writeOf(key, value, options));
  }

  delete(key: string): void {
    this.#checkOpen();
    checkKey(key);
    this.#writes.set(key, { key });
  }

  /** Deletes every key that begins with a prefix at the commit, and drops earlier writes there. Later ones stay. */
  deletePrefix(prefix: string): void {
    this.#checkOpen();
    checkUnicode(prefix);
    if (!this.#prefixes.some((wider) => prefix.startsWith(wider))) this.#prefixes.push(prefix);
    for (const key of this.#writes.keys()) if (key.startsWith(prefix)) this.#writes.delete(key);
  }

  /** Makes the transaction depend on a lock: the update fails with `lock_lost` unless that is still held at the commit. */
  guard(lock: { readonly key: string; readonly token: number }): void {
    this.#checkOpen();
    this.guards.set(lock.key, lock.token);
  }

  /** @internal */
  readonly guards = new Map<string, number>();

  /** @internal */
  finish(): Commit {
    this.#over = true;
    const ranges = [...new Map(this.#ranges.map((range) => [JSON.stringify(range), range])).values()];
    return { writes: [...this.#writes.values()], prefixes: this.#prefixes, reads: new Map([...this.#reads, ...this.guards]), ranges };
  }

  #checkOpen(): void {
    demand(!this.#over, "the transaction is over: await all of its work inside the function given to update");
  }
}

function pending(write: Write): StoredObject | undefined {
  return write.bytes && new StoredObject(revisionAt(write, Number.MAX_SAFE_INTEGER), write.bytes);
}

export async function update(
  session: Session,
  fn: (tx: Transaction) => unknown,
  options: Annotation & CallOptions,
): Promise<number | undefined> {
  const { signal, user, description, meta } = options;
  for (let pause = 1, overtaken = 0; ; pause = Math.min(2 * pause, 100)) {
    const tx = await view(
      session,
      async (snapshot) => {
        const tx = new Transaction(snapshot);
        await fn(tx);
        return tx;
      },
      signal,
    );
    const made = tx.finish();
    try {
      if (made.writes.length > 0 || made.prefixes?.length) return await commit(session, { ...made, user, description, meta }, signal);
      if (tx.guards.size > 0) await commit(session, { writes: [], reads: tx.guards }, signal);
      return undefined;
    } catch (cause) {
      if (!hasCode(cause, "conflict")) throw cause;
      const lost = cause.conflicts.find(({ key }) => tx.guards.has(key));
      if (lost) throw new TidemarkError("lock_lost", `the lock ${JSON.stringify(lost.key)} has been lost`, { cause });
      // A conflict names no key if the snapshot is too old for its ranges to be checked.
      if (cause.conflicts.length === 0 && ++overtaken === mostOvertaken) throw cause;
    }
    const scope = new Scope(session.life.signal, signal);
    await sleep(Math.random() * pause, scope.signal);
    scope.end();
  }
}
