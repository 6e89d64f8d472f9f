import type { Network } from "./dial.js";
import { describe, hasCode, isTransient, NoReply, TidemarkError } from "./errors.js";
import type { Feed } from "./feed.js";
import { begin, decode, finish, problemOf, type Reply, type Request } from "./http.js";
import type { Stream } from "./stream.js";
import { Bell, ignore, now, Scope } from "./waiting.js";

export type Send = (request: Request) => Promise<Reply>;

export interface Call {
  readonly signal?: AbortSignal | undefined;
  /** It changes the store, under an idempotency key. */
  readonly write?: boolean;
  /** It may wait for a lock or take long, and is waited for while the server answers others. */
  readonly slow?: boolean;
  /** The bytes of its body. */
  readonly size?: number;
}

/** Makes one request of one server. */
export function send(network: Network, server: string, request: Request, signal: AbortSignal, heard?: () => void): Promise<Reply> {
  return network.credentials.use(signal, async (token) => {
    const reply = await finish(await begin(server, token, request, signal), signal, heard);
    if (reply.response.status === 401 || reply.response.status === 403) throw problemOf(reply);
    return reply;
  });
}

interface Copy {
  readonly scope: Scope;
  readonly stream: Stream;
  heard: number;
}

const mostCopies = 4;

/**
 * Calls `attempt` until it succeeds, fails for good, or has met nothing but failures and silence for the timeout.
 * One that is silent stays open while a copy is sent, since it may only be slow.
 */
export async function retry<T>(network: Network, feed: Feed, call: Call, began: number, attempt: (send: Send) => Promise<T>): Promise<T> {
  const { timeout, patience } = network;
  const scope = new Scope(network.life, call.signal);

  const copies = new Set<Copy>();
  const bell = new Bell();
  // fetch does not tell how far a body has come, so a large one is given time to travel. A link is assumed to be slow only for a part of
  // the timeout, since the cause may be a hung node.
  const size = call.size ?? 0;
  const travel = size > 16 << 10 ? Math.max(Math.min(size / 16, 16_000, timeout / 4), size / 256) : 0;
  let outcome: { value: T } | { error: unknown } | undefined;
  let failure: unknown;
  let asked = began;
  let latest: Stream | undefined;
  let [doubts, pause, due, alive, probed] = [0, 5, began, began, now()];

  const launch = (stream: Stream): void => {
    const copy: Copy = { scope: new Scope(scope.signal), stream, heard: began };
    // The first has the best chance if the work is merely long, unless its node has been left.
    const [first, second] = copies;
    const oldest = first?.stream.server === stream.server ? second : first;
    if (oldest && copies.size >= mostCopies) {
      copies.delete(oldest);
      oldest.scope.end();
    }
    copies.add(copy);
    // Where all answers are slow, copies would only add to the cause.
    const [sent, wait] = [now(), Math.max(patience, Math.min(3 * network.latency, timeout / 3))];
    [latest, due] = [stream, sent + wait * copies.size + travel];
    doubts++;
    attempt((request) =>
      send(network, stream.server, request, copy.scope.signal, () => {
        copy.heard = now();
      }),
    )
      .then(
        (value) => {
          outcome = { value };
          if (!call.slow) network.latency += (now() - sent - network.latency) / 4;
        },
        (error: unknown) => {
          if (copy.scope.signal.aborted) return;
          if (!(error instanceof NoReply || hasCode(error, "outcome_unknown", "internal"))) doubts--;
          if (!isTransient(error)) outcome ??= { error };
          // The node disagrees with what the client knows of the log, which a new stream or a sync settles.
          if (hasCode(error, "verify_required")) stream.life.end(error);
          if (hasCode(error, "behind")) feed.examine();
          [failure, due, pause] = [error, now() + pause, Math.min(2 * pause, patience)];
        },
      )
      .finally(() => {
        copies.delete(copy);
        copy.scope.end();
        bell.ring();
      });
  };

  const unfollow = feed.onStream(() => bell.ring());
  try {
    while (!outcome) {
      scope.signal.throwIfAborted();
      if (copies.size === 0) feed.checkAdmitted();
      const { stream } = feed;
      const heard = Math.max(began, ...Array.from(copies, (copy) => copy.heard));
      const deadline = (copies.size > 0 ? Math.max(heard, alive) : began) + timeout;
      if (now() >= deadline) {
        throw stream || copies.size > 0 ? (failure ?? new NoReply(`${latest?.server} has been silent for ${timeout} ms`)) : feed.outage();
      }
      const moving = heard > began && now() - heard < patience;
      if (stream && !moving && (now() >= due || stream !== latest)) launch(stream);
      if (stream && !moving && copies.size > 0 && now() - probed >= patience) {
        probed = now();
        feed.examine(true);
        // A failure shows that the call is not merely slow.
        if (call.slow && failure === undefined && now() - asked >= timeout / 4) {
          asked = now();
          send(network, stream.server, { path: "/v1/status" }, scope.signal)
            .then((reply) => {
              decode<{ store_id: string }>(reply, "store_id");
              alive = now();
            })
            .catch(ignore);
        }
      }
      await bell.wait(scope.signal, Math.min(patience, deadline - now(), stream && !moving ? due - now() : Infinity));
    }
    if ("error" in outcome) throw outcome.error;
    return outcome.value;
  } catch (cause) {
    // Once a copy may have taken effect, only the store's verdict on it can say that it did not.
    if (!call.write || doubts === 0 || hasCode(cause, "conflict", "lease_ended", "idempotency_mismatch", "outcome_unknown")) throw cause;
    throw new TidemarkError("outcome_unknown", `the write may or may not have taken effect: ${describe(cause)}`, { cause });
  } finally {
    unfollow();
    scope.end();
  }
}
