// The server's answers, as far as the console reads them. Times are Unix milliseconds.

export type Payload = { kind: "None" } | { kind: "Text" | "Binary"; data: string } | { kind: "Json"; data: unknown };

export interface Envelope {
  id: string;
  type: string;
  channel?: string;
  timestamp: number;
  payload: Payload;
  metadata: {
    seq?: number;
    sender?: string;
    change?: "edit" | "delete";
    target_id?: string;
    edit_id?: string;
    deleted?: boolean;
    erased?: boolean;
    // A publisher may set these outside a run's channel, to anything.
    run?: unknown;
    state?: unknown;
    restart?: unknown;
    served?: unknown;
    attempt?: unknown;
  };
}

export interface History {
  messages: Envelope[];
  has_more: boolean;
  gap?: { first_seq: number };
}

export interface Me {
  id: string;
  admin: boolean;
  expires_at?: number;
}

export interface Channel {
  name: string;
  first_seq: number;
  seq: number;
  last_id: string;
  bytes: number;
  members: number;
}

export interface Run {
  id: string;
  agent?: string;
  channel?: string;
  state: string;
  reason?: string;
  requester: string;
  worker?: string;
  parent?: string;
  chat?: string;
  message_id?: string;
  created_at: number;
  ended_at?: number;
  first_chunk_ms?: number;
  tool_calls: number;
  tools?: string[];
  input_tokens: number;
  output_tokens: number;
  erased?: boolean;
}

export interface LogRecord {
  id: string;
  position: number;
  timestamp: number;
  kind: string;
  door: string;
  principal: string;
  source?: string;
  channel?: string;
  seq?: number;
  payload: Payload;
  metadata?: unknown;
  args?: Record<string, unknown>;
  erased?: boolean;
}

export interface LogPage {
  records: LogRecord[];
  has_more: boolean;
  next: string;
}

export interface Definition {
  states: string[];
  initial: string;
  transitions: { from: string | string[]; event: string; to: string; guard?: string }[];
}

export interface Stats {
  timestamp: number;
  started_at: number;
  failure?: string;
  position: number;
  connections: number;
  subscriptions: number;
  reader_lag: number;
  segments: number;
  log_bytes: number;
  disk_free_bytes: number;
  disk_bytes: number;
  fsync: { count: number; sum: number; buckets: { le: number; count: number }[] };
}
