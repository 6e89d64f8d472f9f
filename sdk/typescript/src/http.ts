import { describe, type ErrorCode, fromProblem, NoReply, ProxyRefusal, TidemarkError } from "./errors.js";
import { checkUnicode } from "./keys.js";
import type { Problem } from "./wire.js";

export type Query = Record<string, string | number | boolean | readonly string[] | undefined>;

export interface Request {
  path: string;
  /** GET by default, or POST with a body. */
  method?: string;
  query?: Query;
  headers?: Record<string, string>;
  body?: string | Blob;
}

export interface Reply {
  readonly response: Response;
  readonly body: Uint8Array<ArrayBuffer>;
}

export function urlOf(server: string, path: string, query: Query = {}): string {
  const pairs = Object.entries(query).flatMap(([name, value]) => [value ?? []].flat().map((one) => `${name}=${escaped(String(one))}`));
  return server + path + (pairs.length > 0 ? `?${pairs.join("&")}` : "");
}

function escaped(text: string): string {
  checkUnicode(text);
  return encodeURIComponent(text);
}

/** Returns when the reply has begun. */
export async function begin(server: string, token: string, request: Request, signal: AbortSignal): Promise<Response> {
  const { body } = request;
  const headers = {
    ...(typeof body === "string" && { "Content-Type": "application/json" }),
    ...(token && { Authorization: `Bearer ${token}` }),
    ...request.headers,
  };
  const method = request.method ?? (body === undefined ? "GET" : "POST");
  const url = urlOf(server, request.path, request.query);
  try {
    return await fetch(url, {
      method,
      headers,
      body,
      signal,
      cache: "no-store",
      redirect: "manual",
    });
  } catch (cause) {
    signal.throwIfAborted();
    const message = `no reply from ${server}: ${describe(cause)}`;
    // Node tells when nothing was sent. A browser does not.
    const unsent = /^(ECONNREFUSED|ENOTFOUND|EAI_AGAIN)$/.test((cause as { cause?: { code?: string } }).cause?.code ?? "");
    throw unsent ? new TidemarkError("unavailable", message, { cause }) : new NoReply(message, { cause });
  }
}

export async function* chunksOf(response: Response, signal: AbortSignal): AsyncGenerator<Uint8Array<ArrayBuffer>, void> {
  const reader = response.body?.getReader();
  try {
    for (let chunk = await reader?.read(); chunk?.value; chunk = await reader?.read()) yield chunk.value;
  } catch (cause) {
    signal.throwIfAborted();
    throw new NoReply(`the reply was cut short: ${describe(cause)}`, { cause });
  }
}

/** Reads a reply to its end, and tells of each arrival of a success. */
export async function finish(response: Response, signal: AbortSignal, heard?: () => void): Promise<Reply> {
  const chunks: Uint8Array[] = [];
  let size = 0;
  for await (const chunk of chunksOf(response, signal)) {
    chunks.push(chunk);
    size += chunk.length;
    if (response.ok) heard?.();
  }
  const body = new Uint8Array(size);
  size = 0;
  for (const chunk of chunks) {
    body.set(chunk, size);
    size += chunk.length;
  }
  return { response, body };
}

/** Returns the JSON of a success. It must have some fields, which another program's would not. */
export function decode<T>(reply: Reply, ...fields: (keyof T & string)[]): T {
  if (!reply.response.ok) throw problemOf(reply);
  const json = parse(reply.body);
  if (!fields.every((field) => field in json)) throw foreign(reply.response);
  return json as T;
}

function parse(body: Uint8Array): object {
  try {
    return Object(JSON.parse(new TextDecoder().decode(body)));
  } catch {
    return {};
  }
}

/** The statuses with which a proxy turns a request away. With any other it may have passed it on. */
const refusedUnsent: Record<number, ErrorCode> = {
  401: "unauthorized",
  403: "forbidden",
  407: "unauthorized",
  413: "too_large",
  414: "too_large",
  429: "overloaded",
  431: "too_large",
};

/** Reads an error reply, which may be a node's or a proxy's. */
export function problemOf({ response, body }: Reply): TidemarkError {
  if (response.headers.get("Content-Type")?.startsWith("application/problem+json")) {
    const problem = parse(body);
    if ("code" in problem) return fromProblem(problem as Problem);
  }
  const code = refusedUnsent[response.status];
  return code ? new ProxyRefusal(code, `a proxy in front of the server refused the request with ${response.status}`) : foreign(response);
}

/** The error for a reply that no node would have given to the request. */
export function foreign(response: Response): NoReply {
  const got =
    response.type === "opaqueredirect" ? "a redirect" : `${response.status} with ${response.headers.get("Content-Type") ?? "no type"}`;
  return new NoReply(`got ${got}, which is not Tidemark's answer: check the address, and any proxy in between`);
}

/** Refuses an answer that is older than was asked for. */
export function checkFresh(asOf: number, least: number): void {
  if (!(asOf >= least))
    throw new NoReply(`got an answer as of ${asOf}, though it was to be as of ${least} or later: a proxy may be caching`);
}
