import { count, fromPayload, text, type Envelope, type Fields, type Payload } from "./wire.js";

/** A stored message. */
export interface Message {
  /** Its ULID, which is also a position to resume or page from. */
  id: string;
  channel: string;
  /** Its number in the channel, from 1. Edits and deletions take numbers too. */
  seq: number;
  /** The principal that sent it, which cannot be forged. */
  sender: string;
  /** The `id` of the draft that it was sent as. */
  clientId: string;
  /** Unix milliseconds. */
  timestamp: number;
  kind: Payload["kind"];
  /** A string for Text, the parsed value for Json, a Uint8Array for Binary, and undefined for None. */
  data: unknown;
  /** `data` if the kind is Text, and otherwise "". */
  text: string;
  /** The sender's metadata, without the server's keys that the other fields show. */
  metadata: Record<string, unknown>;
  /** The edit that `data` comes from, and its time. */
  editId?: string;
  editedAt?: number;
  /** Its content is withheld. */
  deleted: boolean;
  /** And has left the server's disk. */
  erased: boolean;
}

/** An edit or deletion, which is a record of its own. An edit's `data` is the new content. */
export interface Change extends Message {
  type: "edit" | "delete";
  targetId: string;
  targetSeq: number;
}

/** A named user, however many connections it has, or else one unnamed connection. */
export interface Member {
  connId: string;
  userId: string;
}

export type ChannelEvent =
  | (Message & { type: "message" })
  | Change
  /** Messages after your position have expired, and delivery goes on at `firstSeq`. */
  | { type: "gap"; channel: string; firstSeq: number }
  /** The server's log was replaced. Drop what you hold; delivery starts again from the beginning. */
  | { type: "reset"; channel: string }
  | (Member & { type: "join" | "leave"; channel: string })
  /** Empty your member list. A join for each member follows. */
  | { type: "presence_reset"; channel: string };

/** Says that a write is on the server's disk. */
export interface Receipt {
  id: string;
  seq: number;
  /** It was there already: its idempotency key was used before, or the client had to send it again. */
  duplicate: boolean;
}

const serverKeys = new Set(["seq", "sender", "client_id", "change", "target_id", "target_seq", "edit_id", "edited_at", "deleted", "erased"]);

export function toMessage({ id, channel = "", timestamp, payload, metadata }: Envelope): Message {
  return {
    id,
    channel,
    seq: count(metadata.seq),
    sender: text(metadata.sender),
    clientId: text(metadata.client_id),
    timestamp,
    kind: payload.kind,
    data: fromPayload(payload),
    text: payload.kind === "Text" ? text(payload.data) : "",
    metadata: Object.fromEntries(Object.entries(metadata).filter(([key]) => !serverKeys.has(key))),
    ...(metadata.edit_id !== undefined && { editId: text(metadata.edit_id), editedAt: count(metadata.edited_at) }),
    deleted: metadata.deleted === true,
    erased: metadata.erased === true,
  };
}

export const toMember = (member: Fields): Member => ({ connId: text(member.conn_id), userId: text(member.user_id) });

/** The name of a notice, or "" for a record, whose sender may have any metadata. */
export const noticeOf = (envelope: Envelope) => (envelope.type === "ack" ? text(envelope.metadata.event) : "");

/** Gives nothing for a notice that this version does not know. */
export function toChannelEvent(envelope: Envelope): ChannelEvent | undefined {
  const { channel = "", metadata } = envelope;
  const type = noticeOf(envelope);
  if (type === "gap") return { type, channel, firstSeq: count(metadata.first_seq) };
  if (type === "reset" || type === "presence_reset") return { type, channel };
  if (type === "join" || type === "leave") return { type, channel, ...toMember(metadata) };
  if (type) return undefined;
  if (metadata.change !== "edit" && metadata.change !== "delete") return { type: "message", ...toMessage(envelope) };
  return { type: metadata.change, targetId: text(metadata.target_id), targetSeq: count(metadata.target_seq), ...toMessage(envelope) };
}

/** For a message that `applyChange` made, the metadata that it first came with. An edit without any brings that back. */
const firstMetadata = new WeakMap<Message, Message["metadata"]>();

/** Returns a message as it stands after a change to it. A change that it already shows does nothing. */
export function applyChange(message: Message, change: Change): Message {
  if (message.deleted || change.targetId !== message.id || change.id <= (message.editId ?? "")) return message;
  if (change.type === "delete" || change.deleted) {
    return { ...message, kind: "None", data: undefined, text: "", metadata: {}, deleted: true, erased: change.erased };
  }
  const first = firstMetadata.get(message) ?? message.metadata;
  const metadata = Object.keys(change.metadata).length > 0 ? change.metadata : first;
  const edited = { ...message, kind: change.kind, data: change.data, text: change.text, metadata, editId: change.id, editedAt: change.timestamp };
  firstMetadata.set(edited, first);
  return edited;
}
