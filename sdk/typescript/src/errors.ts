import type { Problem } from "./wire.js";

/** The API's `code` of a failure, or one of the client's own: `closed`, `lock_held` and `lock_lost`. */
export type ErrorCode =
  | "invalid_request"
  | "invalid_key"
  | "too_large"
  | "no_route"
  | "method_not_allowed"
  | "unauthorized"
  | "forbidden"
  | "idempotency_mismatch"
  | "not_found"
  | "deleted"
  | "conflict"
  | "packed"
  | "verify_required"
  | "lease_ended"
  | "too_many_leases"
  | "unavailable"
  | "overloaded"
  | "behind"
  | "read_only"
  | "locked"
  | "no_space"
  | "outcome_unknown"
  | "internal"
  | "closed"
  | "lock_held"
  | "lock_lost";

/** Why changes cannot be replayed from a tid. */
export type ResetReason = "too_old" | "packed" | "unknown_tid" | "other_store";

/** A key that was not at the tid that a commit required. Zero stands for an absence. */
export interface Conflict {
  readonly key: string;
  readonly expectedTid: number;
  readonly currentTid: number;
}

/** A failure. A write that fails has changed nothing, unless the code is `outcome_unknown`. */
export class TidemarkError extends Error {
  override readonly name = "TidemarkError";
  readonly code: ErrorCode;
  /** Comes with `conflict`. */
  conflicts: readonly Conflict[] = [];
  /** These come with `verify_required`. */
  reason: ResetReason | undefined;
  lastTid: number | undefined;

  constructor(code: ErrorCode, message: string, options?: { cause: unknown }) {
    super(message, options);
    this.code = code;
  }
}

/** The failure of a request that may or may not have reached a node. */
export class NoReply extends TidemarkError {
  constructor(message: string, options?: { cause: unknown }) {
    super("unavailable", message, options);
  }
}

/** A refusal by a proxy, which says nothing of what a node thinks of the token. */
export class ProxyRefusal extends TidemarkError {}

/** The failure of a read that a restore or a failover has overtaken. */
export class Voided extends TidemarkError {
  constructor() {
    super("unavailable", "the store's history changed during the read");
  }
}

export function fromProblem(problem: Problem): TidemarkError {
  const error = new TidemarkError(problem.code, problem.detail);
  error.conflicts = (problem.conflicts ?? []).map((c) => ({ key: c.key, expectedTid: c.expected_tid, currentTid: c.current_tid }));
  error.reason = problem.reason;
  error.lastTid = problem.last_tid;
  return error;
}

export function hasCode(error: unknown, ...codes: ErrorCode[]): error is TidemarkError {
  return error instanceof TidemarkError && codes.includes(error.code);
}

/** Whether the same request may succeed later, or on another node. */
export function isTransient(error: unknown): boolean {
  return hasCode(error, "unavailable", "overloaded", "behind", "read_only", "outcome_unknown", "verify_required");
}

/** Whether a stream was turned down for a reason that waiting will not mend. */
export function isRefusal(error: unknown): boolean {
  return hasCode(error, "unauthorized", "forbidden", "invalid_request", "invalid_key", "too_large");
}

export function describe(error: unknown): string {
  if (!(error instanceof Error)) return String(error);
  // fetch says only "fetch failed", and keeps the reason in the cause.
  return error instanceof TypeError && error.cause instanceof Error ? error.cause.message : error.message;
}
