import type { Credentials } from "./credentials.js";
import { hasCode, isRefusal, NoReply } from "./errors.js";
import type { Query } from "./http.js";
import type { Settings } from "./options.js";
import { Stream, type Transport } from "./stream.js";
import { Bell, now, Scope } from "./waiting.js";

/** What all of a client's streams and requests have in common. */
export interface Network extends Settings {
  readonly credentials: Credentials;
  /** Ends when the client is closed. */
  readonly life: AbortSignal;
  /** A running mean of the milliseconds that loads have taken. */
  latency: number;
}

/** What is tried on each server, a round at a time. A proxy that holds replies back may hold a handshake's too, so some rounds go without. */
const rounds: readonly (readonly Transport[])[] = [["websocket", "events"], ["websocket", "polls"], ["polls"], ["websocket", "polls"]];

export interface Preference {
  readonly server: number;
  readonly polls?: boolean;
}

/** Returns the first stream to say hello, which lasts until `life` ends. A try begins whenever the one before has failed or been silent. */
export async function dial(network: Network, query: Query, first: Preference, life: AbortSignal, signal = life): Promise<Stream> {
  const { servers, patience } = network;
  const plan = first.polls ? [["polls"] as const, ...rounds] : rounds;
  const tries = new Map<Scope, string>();
  const bell = new Bell();
  const failures = new Map<string, unknown>();
  let winner: Stream | undefined;
  const start = async (server: string, transports: readonly Transport[]): Promise<void> => {
    const scope = new Scope(life);
    tries.set(scope, server);
    failures.delete(server);
    try {
      const stream = await network.credentials.use(scope.signal, (token) => openAny(server, token, query, transports, scope));
      if (!winner) {
        winner = stream;
        tries.delete(scope);
      }
    } catch (error) {
      failures.set(server, error);
      tries.delete(scope);
      scope.end();
    }
    bell.ring();
  };
  try {
    const deadline = now() + Math.max(Math.min(network.timeout, 10_000), 2000) + plan.length * servers.length * patience;
    for (const transports of plan) {
      for (let i = 0; i < servers.length && !winner; i++) {
        const server = servers[(first.server + i) % servers.length] ?? "";
        // Where one try has failed and another hangs, a balancer may have a third node.
        if (failures.has(server) && ![...tries.values()].includes(server)) continue;
        void start(server, transports);
        await bell.until(() => winner !== undefined || failures.has(server), signal, patience);
      }
    }
    // A server that has failed may be back sooner than one that is silent.
    await bell.until(() => winner !== undefined || tries.size === 0, signal, failures.size > 0 ? 2000 : deadline - now());
    if (winner) return winner;
    const errors = [...failures.values()];
    throw errors.find(isRefusal) ?? errors[0] ?? new NoReply(`no reply from ${servers.join(" or ")}`);
  } catch (error) {
    winner?.life.end();
    throw error;
  } finally {
    for (const scope of tries.keys()) scope.end();
  }
}

/** A websocket does not tell why it failed, so the transport after it is also what finds that out. */
async function openAny(server: string, token: string, query: Query, transports: readonly Transport[], scope: Scope): Promise<Stream> {
  let failure: unknown;
  for (const transport of transports) {
    scope.signal.throwIfAborted();
    try {
      const stream = await Stream.open(server, token, query, transport, new Scope(scope.signal));
      stream.life.signal.addEventListener("abort", () => scope.end());
      return stream;
    } catch (error) {
      if (hasCode(error, "read_only")) throw error;
      failure = error;
    }
  }
  throw failure;
}
