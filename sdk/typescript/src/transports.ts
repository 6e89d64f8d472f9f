// The three ways in which a stream's messages can travel.

import { openSocket } from "#socket";
import { NoReply } from "./errors.js";
import { begin, chunksOf, decode, finish, foreign, problemOf, type Query, type Reply, urlOf } from "./http.js";
import { takeSlot } from "./slots.js";
import type { Socket } from "./socket.js";
import { Bell, onAbort, sleep } from "./waiting.js";
import type { Hello, Message, Replay } from "./wire.js";

export interface Route {
  readonly server: string;
  readonly token: string;
  readonly query: Query;
  readonly signal: AbortSignal;
  heard(): void;
}

export type Messages = AsyncGenerator<Message, void>;

const path = "/v1/invalidations/stream";

/** A browser cannot pause a websocket, so one that gets this far ahead of its reader is closed, to be resumed from the cursor. */
const mostUnread = 16 << 20;

export async function* bySocket(route: Route, opened: (socket: Socket) => void): Messages {
  const bell = new Bell();
  const queue: string[] = [];
  let unread = 0;
  let closed = false;
  const close = (): void => {
    closed = true;
    socket.close();
    bell.ring();
  };
  const socket = openSocket(urlOf(route.server.replace(/^http/, "ws"), path, route.query), route.token, {
    heard: route.heard,
    closed: close,
    message(text) {
      if (closed || unread > mostUnread) return close();
      route.heard();
      queue.push(text);
      unread += text.length;
      bell.ring();
    },
  });
  const release = onAbort(route.signal, close);
  opened(socket);
  try {
    while (!closed || queue.length > 0) {
      await bell.until(() => closed || queue.length > 0, route.signal);
      for (const text of queue.splice(0)) {
        unread -= text.length;
        yield parse(text);
      }
    }
  } finally {
    release();
    close();
  }
}

export async function* byEvents(route: Route): Messages {
  const release = await takeSlot(route.server);
  if (!release) return yield* byPolls(route);
  // A generator that is left suspended never reaches its end.
  const forget = onAbort(route.signal, release);
  try {
    yield* events(route, {});
  } finally {
    forget();
    release();
  }
}

async function* events(route: Route, headers: Record<string, string>): Messages {
  const response = await begin(route.server, route.token, { path, query: route.query, headers }, route.signal);
  if (!response.ok) throw problemOf(await finish(response, route.signal));
  if (!response.headers.get("Content-Type")?.startsWith("text/event-stream")) throw foreign(response);
  const decoder = new TextDecoder();
  let partial = "";
  for await (const chunk of chunksOf(response, route.signal)) {
    route.heard();
    const lines = decoder.decode(chunk, { stream: true }).split("\n");
    lines[0] = partial + lines[0];
    partial = lines.pop() ?? "";
    for (const line of lines) if (line.startsWith("data:")) yield parse(line.slice(5));
  }
}

/** For a proxy that passes on only whole replies: events that end once they have caught up, and then long-polls. */
export async function* byPolls(route: Route): Messages {
  let hello: Hello | undefined;
  let since: number | undefined;
  for await (const message of events(route, { "Tidemark-Brief": "1" })) {
    if (message.type === "hello") hello = message;
    since = message.type === "bookmark" || (message.type === "snapshot" && !message.more) ? message.tid : undefined;
    yield message;
  }
  while (hello && since !== undefined) {
    const page = await poll(route, hello, since);
    since = page.last_tid;
    yield { type: "invalidate", transactions: page.transactions };
    yield { type: "bookmark", tid: since };
  }
}

/** The milliseconds between polls that may not wait for news. */
const pollPause = 500;

async function poll(route: Route, hello: Hello, since: number): Promise<Replay> {
  const release = await takeSlot(route.server);
  try {
    const wait = uniqueWait(release ? Math.min(hello.heartbeat_ms, 60_000) : 0);
    const query: Query = { ...route.query, snapshot: undefined, store_id: hello.store_id, since, wait };
    const response = await begin(route.server, route.token, { path: "/v1/invalidations", query }, route.signal);
    const page = replayOf(await finish(response, route.signal, route.heard));
    if (!release && page.transactions.length === 0 && !page.more) await sleep(pollPause, route.signal);
    return page;
  } finally {
    release?.();
  }
}

/** Reads a page of a replay, unless a balancer has had it answered by a node that may lag. */
export function replayOf(reply: Reply): Replay {
  const page = decode<Replay>(reply, "transactions", "last_tid");
  if (page.read_only) throw new NoReply("a read-only node has answered in place of a writable one");
  return page;
}

/** Nothing in an empty replay shows its age, so some nanoseconds keep a proxy's cache from having seen its URL. */
export function uniqueWait(ms: number): string {
  return `${ms}ms${Math.floor(Math.random() * 1e6)}ns`;
}

function parse(text: string): Message {
  try {
    const message = JSON.parse(text) as Message;
    if (typeof message.type === "string") return message;
  } catch {
    // Refused below.
  }
  throw new NoReply("the stream brought something that is not Tidemark's");
}
