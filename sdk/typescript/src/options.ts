import { TidemarkError } from "./errors.js";

export interface CallOptions {
  /** Ends the call with the signal's reason, or with `outcome_unknown` if a write may already have been made. */
  signal?: AbortSignal | undefined;
}

export interface ConnectOptions extends CallOptions {
  /** The URLs of one store's nodes, each with any sub-path. In a browser they may be relative. */
  servers: readonly (string | URL)[];
  /** A function is asked again shortly before its token expires, and when that is refused. */
  token?: string | (() => string | Promise<string>) | undefined;
  /** How many milliseconds a call waits for a silent or absent server. 30,000 by default. */
  timeout?: number | undefined;
  /** The bytes that the cache may hold: 20 MB by default, 0 for none. A value above a quarter of that is not cached. */
  cacheSize?: number | undefined;
  /** Past this many milliseconds without proof that they are current, hits and mirrors are stale. It costs a sync for each third of that time. */
  maxStaleness?: number | undefined;
}

export interface Settings {
  readonly servers: readonly string[];
  readonly timeout: number;
  /** How long silence is borne before something else is tried beside it. */
  readonly patience: number;
  readonly cacheSize: number;
  readonly maxStaleness: number;
}

export function settingsOf({ servers, timeout = 30_000, cacheSize = 20e6, maxStaleness = Infinity }: ConnectOptions): Settings {
  demand(Array.isArray(servers) && servers.length > 0, "servers must list at least one URL");
  demand(timeout > 0, "timeout must be a number of milliseconds above zero");
  demand(Number.isSafeInteger(cacheSize) && cacheSize >= 0, "cacheSize must be a whole number of bytes, or 0 for no cache");
  demand(maxStaleness > 0, "maxStaleness must be a number of milliseconds above zero");
  return { servers: servers.map(baseOf), timeout, patience: Math.min(Math.max(timeout / 8, 20), 1000), cacheSize, maxStaleness };
}

function baseOf(server: string | URL): string {
  let url: URL | undefined;
  try {
    url = new URL(server, globalThis.location?.href);
  } catch {
    // Refused below, with the rest.
  }
  demand(
    url && /^https?:$/.test(url.protocol) && !(url.search || url.hash || url.username || url.password),
    "each server must be a URL like https://host/path, with no query or password",
  );
  return url.href.replace(/\/+$/, "");
}

export function demand(holds: unknown, message: string): asserts holds {
  if (!holds) throw new TidemarkError("invalid_request", message);
}
