import type { AnnalError } from "./errors.js";
import { noticeOf, toMessage, type Message } from "./message.js";
import { decodeError, fields, text, type Envelope } from "./wire.js";

export type FinalState = "completed" | "failed" | "cancelled" | "interrupted";
export type RunState = "queued" | "running" | FinalState;

export interface ToolCall {
  id: string;
  name: string;
  arguments: unknown;
}

export interface ToolResult {
  /** The call's. */
  id: string;
  /** If it was sent as JSON other than a string, that JSON. */
  content: string;
  isError: boolean;
}

/** One record of a run. */
export type RunEvent = {
  /** To be appended to the answer. The end may have some too. */
  text: string;
  message: Message;
} & (
  | { type: "task" | "text" }
  /** A worker took the run, or gave it back. */
  | { type: "state"; state: RunState }
  /** Drop the text and the tool calls so far. */
  | { type: "restart" }
  /** It is not `pending` if it has its result, if its run has ended or restarted since, or if the agent runs it itself. */
  | { type: "tool_call"; call: ToolCall; pending: boolean }
  | { type: "tool_result"; result: ToolResult }
  /** `error` is set unless the run completed. `message.data` is what its worker returned. */
  | { type: "end"; state: FinalState; error?: AnnalError }
  /** Such as the header of a stream, or a record that was erased. */
  | { type: "other" }
);

export function toRunEvent(envelope: Envelope): RunEvent {
  const { type, payload, metadata } = envelope;
  const message = toMessage(envelope);
  const common = { text: "", message };
  const data = payload.kind === "Json" ? fields(payload.data) : undefined;
  if (noticeOf(envelope) === "reset") return { ...common, type: "restart" }; // the run comes again from its task
  switch (type) {
    case "agent_task":
    case "request":
      return { ...common, type: "task" };
    case "agent_chunk":
    case "stream":
      return { message, type: "text", text: message.text || text(data?.text) };
    case "event":
      return metadata.restart === true ? { ...common, type: "restart" } : { ...common, type: "state", state: metadata.state as RunState };
    case "agent_tool_call":
      if (!data) break;
      return { ...common, type: "tool_call", call: { id: text(data.id), name: text(data.name), arguments: data.arguments }, pending: metadata.served !== true };
    case "agent_tool_result":
      if (!data) break;
      return { ...common, type: "tool_result", result: { id: text(data.toolCallId), content: toolContent(data.content), isError: data.isError === true } };
    default: {
      const state = metadata.state as FinalState | undefined;
      if (!state) break;
      if (type === "error") return { ...common, type: "end", state, error: decodeError(payload.data, state, `the run ended as ${state}`) };
      return { message, type: "end", state, text: message.text };
    }
  }
  return { ...common, type: "other" };
}

export const toolContent = (value: unknown): string => (typeof value === "string" ? value : (JSON.stringify(value) ?? ""));
