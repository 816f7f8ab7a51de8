import type { SavedWrite } from "./storage.js";
import { fields, fromPayload, text, type Outgoing } from "./wire.js";

/** A write that the server has not answered yet. */
export interface Draft {
  /** Its message will have this as `clientId`. */
  id: string;
  type: "publish" | "edit" | "delete" | "batch" | "task";
  /** "" for a batch, and for a task outside a chat. */
  channel: string;
  /** As in a message. A batch has none. */
  data: unknown;
  text: string;
  /** Unix milliseconds. */
  createdAt: number;
  /** It was found in storage, so no promise in this page waits for it. */
  restored: boolean;
}

export function toDraft({ id, createdAt, envelope }: SavedWrite, restored: boolean): Draft {
  const isAction = envelope.type === "request" && !envelope.channel;
  const request = fields(envelope.payload?.data);
  const content: Partial<Outgoing> = isAction ? request : envelope;
  const { channel = "", payload = { kind: "None" } } = content;
  const type = isAction ? (request.action as Draft["type"]) : envelope.type === "publish" ? "publish" : "task";
  return { id, type, channel, data: fromPayload(payload), text: payload.kind === "Text" ? text(payload.data) : "", createdAt, restored };
}
