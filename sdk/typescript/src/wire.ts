// The JSON of the HTTP API, as far as the client reads it.

import type { ErrorCode, ResetReason } from "./errors.js";

export interface Problem {
  code: ErrorCode;
  detail: string;
  conflicts?: { key: string; expected_tid: number; current_tid: number }[];
  reason?: ResetReason;
  last_tid?: number;
}

export interface Content {
  key: string;
  deleted?: boolean;
  size?: number;
  content_type?: string;
  lease?: string;
  text?: string;
  base64?: string;
  erased?: boolean;
}

export interface Revision extends Content {
  tid: number;
  next_tid?: number;
}

export interface Transaction {
  tid: number;
  changes: Content[];
}

export interface Hello {
  type: "hello";
  store_id: string;
  last_tid: number;
  read_only: boolean;
  heartbeat_ms: number;
  prefix?: string;
}

export interface Reset {
  type: "reset";
  reason: ResetReason;
  last_tid: number;
}

export type Update =
  | { type: "invalidate"; transactions: Transaction[] }
  | { type: "snapshot"; tid: number; more?: boolean; objects?: Revision[] }
  | { type: "bookmark"; tid: number; id?: number };

export type Message = Hello | Reset | Update;

export interface Replay {
  last_tid: number;
  more: boolean;
  transactions: Transaction[];
  read_only?: boolean;
}

export interface Page {
  as_of: number;
  next_cursor?: string;
}

export interface Listing extends Page {
  objects: Revision[];
}

export interface History extends Page {
  revisions: (Revision & { time: string; user: string; description: string; identity?: string; meta?: Record<string, unknown> })[];
}
