import { NoReply, TidemarkError } from "./errors.js";
import { Feed, type FeedOptions, type Subscriber } from "./feed.js";
import { footprint, objectOf, type StoredObject } from "./objects.js";
import type { Session } from "./session.js";
import type { Stream } from "./stream.js";
import type { Content, Update } from "./wire.js";

/** Changes that are not shown yet, since they are not whole. */
class Draft {
  /** Undefined is a deletion. */
  readonly objects = new Map<string, StoredObject | undefined>();
  /** The keys whose values have been erased. A later change of each is on its way. */
  readonly erased = new Set<string>();
  size = 0;

  constructor(readonly replaces: boolean) {}

  add(content: Content, tid: number): void {
    const { key } = content;
    const object = content.deleted || content.erased ? undefined : objectOf(content, tid);
    this.size += (object || content.deleted || content.erased ? sizeOf(object) : Infinity) - sizeOf(this.objects.get(key));
    this.objects.set(key, object);
    if (content.erased) this.erased.add(key);
    else this.erased.delete(key);
  }
}

function sizeOf(object: StoredObject | undefined): number {
  return object ? footprint(object.key, object.size) : 0;
}

/** A copy of some keys with their values, kept by a feed of its own. It moves only from one whole state to another. */
export class Replica implements Subscriber {
  readonly feed: Feed;
  objects = new Map<string, StoredObject>();
  /** Set by whoever keeps `objects`, which is then copied before it changes. */
  lent = false;
  /** Count the changes of `objects`, and those of its keys. */
  version = 0;
  keysVersion = 0;
  changed?: () => void;
  /** Called with each update, before it shows. */
  received?: (update: Update) => void;

  readonly #maxBytes: number;
  #size = 0;
  #scope: string | undefined;
  #snapshot: Draft | undefined;
  #draft: Draft | undefined;
  #checkpoints: (() => () => void) | undefined;

  constructor(session: Session, maxBytes: number, options: FeedOptions, checkpoints?: () => () => void) {
    this.#maxBytes = maxBytes;
    this.#checkpoints = checkpoints;
    this.feed = new Feed(session.network, this, {
      ...options,
      beside: session.feed,
      values: { values: true, snapshot: true, max_size: maxBytes },
    });
  }

  /** Whether `objects` is the state at the cursor. */
  get whole(): boolean {
    return this.#draft === undefined && this.#snapshot === undefined;
  }

  checkpoint(): () => void {
    return this.#checkpoints?.() ?? (() => {});
  }

  begin({ hello }: Stream): void {
    this.#snapshot = undefined;
    const scope = hello.prefix ?? "";
    if (this.feed.position && scope !== this.#scope) {
      this.feed.position = undefined;
      throw new NoReply("the token's prefix has changed, so the copy is loaded anew");
    }
    this.#scope = scope;
  }

  apply(update: Update): void {
    this.received?.(update);
    if (update.type === "snapshot") {
      this.#snapshot ??= new Draft(true);
      for (const object of update.objects ?? []) this.#snapshot.add(object, object.tid);
      this.#checkSize(this.#snapshot.size);
      if (update.more) return;
      [this.#draft, this.#snapshot] = [this.#snapshot, undefined];
    } else if (update.type === "invalidate") {
      for (const { tid, changes } of update.transactions) {
        this.#draft ??= new Draft(false);
        for (const change of changes) this.#draft.add(change, tid);
      }
    }
    if (this.#draft) this.#checkSize(this.#draft.size);
    if (this.#draft?.erased.size === 0) this.#show(this.#draft);
  }

  #show(draft: Draft): void {
    let size = draft.size;
    if (!draft.replaces) {
      size += this.#size;
      for (const key of draft.objects.keys()) size -= sizeOf(this.objects.get(key));
    }
    this.#checkSize(size);
    if (draft.replaces) this.keysVersion++;
    if (draft.replaces || this.lent) this.objects = new Map(draft.replaces ? [] : this.objects);
    for (const [key, object] of draft.objects) {
      if (this.objects.has(key) !== (object !== undefined)) this.keysVersion++;
      if (object) this.objects.set(key, object);
      else this.objects.delete(key);
    }
    [this.#size, this.#draft, this.lent] = [size, undefined, false];
    this.version++;
  }

  #checkSize(size: number): void {
    if (size <= this.#maxBytes) return;
    const error = new TidemarkError(
      "too_large",
      `the mirror needs more than its maxBytes of ${this.#maxBytes}: raise that, or mirror a narrower prefix`,
    );
    this.#snapshot = this.#draft = undefined;
    this.feed.life.end(error);
    throw error;
  }
}
