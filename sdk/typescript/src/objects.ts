import { NoReply } from "./errors.js";
import { utf8 } from "./keys.js";
import type * as wire from "./wire.js";

/** What a key was written with, less its value. */
export interface Revision {
  readonly key: string;
  /** The transaction that wrote it. */
  readonly tid: number;
  readonly size: number;
  readonly contentType: string;
  /** The id of the lease that the key ends with. */
  readonly lease: string | undefined;
}

const decoder = new TextDecoder("utf-8", { ignoreBOM: true });

/** A revision with its value. */
export class StoredObject implements Revision {
  readonly key: string;
  readonly tid: number;
  readonly size: number;
  readonly contentType: string;
  readonly lease: string | undefined;
  readonly #bytes: Uint8Array<ArrayBuffer>;
  #copy: Uint8Array<ArrayBuffer> | undefined;

  /** @internal */
  constructor(revision: Revision, bytes: Uint8Array<ArrayBuffer>) {
    this.key = revision.key;
    this.tid = revision.tid;
    this.size = revision.size;
    this.contentType = revision.contentType;
    this.lease = revision.lease;
    this.#bytes = bytes;
  }

  /** The bytes. They are copied at the first use, so changing them does not change the cache. */
  get value(): Uint8Array<ArrayBuffer> {
    this.#copy ??= this.#bytes.slice();
    return this.#copy;
  }

  text(): string {
    return decoder.decode(this.#bytes);
  }

  json(): unknown {
    return JSON.parse(this.text());
  }
}

/** The answer to a load. */
export interface Loaded extends StoredObject {
  /** Set on an answer from the cache while no live stream vouched for it. */
  readonly stale: boolean;
}

export function loaded(revision: Revision, bytes: Uint8Array<ArrayBuffer>, stale: boolean): Loaded {
  const object: StoredObject & { stale?: boolean } = new StoredObject(revision, bytes);
  object.stale = stale;
  return object as Loaded;
}

/** About what a key and its value take in memory. */
export function footprint(key: string, size: number): number {
  return 300 + 2 * key.length + size;
}

export function revisionOf(content: wire.Content, tid: number): Revision {
  return { key: content.key, tid, size: content.size ?? 0, contentType: content.content_type ?? "", lease: content.lease };
}

/** Returns a value that came inside JSON, or undefined if it was left out. */
export function bytesOf(content: wire.Content): Uint8Array<ArrayBuffer> | undefined {
  const bytes = content.text !== undefined ? utf8(content.text) : content.base64 !== undefined ? fromBase64(content.base64) : undefined;
  if (bytes && bytes.length !== (content.size ?? 0)) throw altered(content.key);
  return bytes;
}

export function objectOf(content: wire.Content, tid: number): StoredObject | undefined {
  const bytes = bytesOf(content);
  return bytes && new StoredObject(revisionOf(content, tid), bytes);
}

export function altered(key: string): NoReply {
  return new NoReply(`the value of ${JSON.stringify(key)} has been cut or altered on its way, as by a proxy`);
}

function fromBase64(text: string): Uint8Array<ArrayBuffer> {
  const binary = atob(text);
  const bytes = new Uint8Array(binary.length);
  for (let i = 0; i < binary.length; i++) bytes[i] = binary.charCodeAt(i);
  return bytes;
}
