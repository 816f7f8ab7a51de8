import { printJSON } from "./json";
import type { Payload } from "./types";

/** The start of a payload, ready to show. Lists keep these, and let the payloads go. */
export interface Excerpt {
  kind: Payload["kind"];
  text: string;
  /** The whole payload's bytes; for JSON, without its white space. */
  size: number;
  cut: boolean;
}

export const previewLength = 600;
export const detailLength = 32_000;

/** A copy, because a slice would keep the whole string alive. It never ends in half a character. */
export const clip = (text: string, length: number) => (text.length <= length ? text : structuredClone(text.slice(0, length).replace(/[\ud800-\udbff]$/, "")));

const decodeBase64 = (text: string) => Uint8Array.from(atob(text), (char) => char.charCodeAt(0));
const hex = (data: Uint8Array) => Array.from(data, (byte) => byte.toString(16).padStart(2, "0")).join(" ");
const sizeOf = (text: string) => new TextEncoder().encode(text).length;

function hexDump(data: Uint8Array): string {
  const lines = [];
  for (let at = 0; at < data.length; at += 8) {
    const line = data.subarray(at, at + 8);
    lines.push(`${at.toString(16).padStart(4, "0")}  ${hex(line).padEnd(23)}  ${String.fromCharCode(...line).replace(/[^ -~]/g, ".")}`);
  }
  return lines.join("\n");
}

/** With `detail`, JSON is indented and bytes are a dump. */
export function excerpt(payload: Payload, detail = false, length = detail ? detailLength : previewLength): Excerpt {
  const { kind } = payload;
  if (kind === "None") return { kind, text: "", size: 0, cut: false };
  if (kind === "Binary") {
    const size = Math.floor((payload.data.replace(/=+$/, "").length * 3) / 4);
    const start = decodeBase64(payload.data.slice(0, detail ? 1024 : 32));
    return { kind, text: detail ? hexDump(start) : hex(start), size, cut: start.length < size };
  }
  const compact = kind === "Json" ? printJSON(payload.data) : payload.data;
  const text = kind === "Json" && detail && compact.length <= length ? printJSON(payload.data, 2) : compact;
  return { kind, text: clip(text, length), size: sizeOf(compact), cut: text.length > length };
}

export const valueExcerpt = (data: unknown, detail?: boolean, length?: number) =>
  excerpt(typeof data === "string" ? { kind: "Text", data } : { kind: "Json", data }, detail, length);

export function asFile(payload: Payload): { extension: string; content: BlobPart } {
  if (payload.kind === "Binary") return { extension: "bin", content: decodeBase64(payload.data) };
  if (payload.kind === "Json") return { extension: "json", content: printJSON(payload.data) };
  return { extension: "txt", content: payload.kind === "Text" ? payload.data : "" };
}

/** Characters that would hide, or would reorder their neighbours. Tabs, line feeds and the joiners of emoji and scripts are let be. */
const hidden = /(?![\t\n\u200c\u200d])[\p{Cc}\p{Bidi_Control}\u00ad\u200b\u2028\u2029\u2060-\u2064\ufeff\u{e0000}-\u{e007f}]/gu;

/** Spells out each hidden character, as ‹U+202E›. */
export function reveal(text: string): string {
  return text.replaceAll("\r\n", "\n").replace(hidden, (char) => `‹U+${(char.codePointAt(0) ?? 0).toString(16).toUpperCase().padStart(4, "0")}›`);
}
