// The envelopes and frames of docs/protocol.md.
import { AnnalError, asError, badRequest } from "./errors.js";

export type Fields = Record<string, unknown>;

export interface Payload {
  kind: "None" | "Text" | "Json" | "Binary";
  data?: unknown;
}

export interface Outgoing {
  type: string;
  channel?: string;
  ref_id?: string;
  payload?: Payload;
  metadata?: Fields;
}

export interface Envelope extends Outgoing {
  id: string;
  payload: Payload;
  metadata: Fields;
  timestamp: number;
  subscription?: string;
}

export const frameType = { json: 1, ping: 3, pong: 4 } as const;
export const runPrefix = "_run.";

const magic = 0x4d545701; // "MTW", version 1
const headerLength = 9;
/** A frame's limit, less room for the id and the producer's number. */
const maxEnvelope = (10 << 20) - 256;
/** The server's limit of 128 on a payload, plus the envelope and the payload's own object. */
const maxDepth = 130;

const encoder = new TextEncoder();
const decoder = new TextDecoder();

export const text = (value: unknown) => (typeof value === "string" ? value : "");
export const count = (value: unknown) => (typeof value === "number" ? value : 0);
export const fields = (value: unknown): Fields => (typeof value === "object" && value !== null ? (value as Fields) : {});

export const action = (name: string, data: Fields): Outgoing => ({ type: "request", payload: { kind: "Json", data: { action: name, ...data } } });

/** 96 random bits. Unlike randomUUID, getRandomValues exists on pages that are not https. */
export const randomId = () => toBase64(crypto.getRandomValues(new Uint8Array(12))).replaceAll("+", "-").replaceAll("/", "_");

export function toPayload(data: unknown): Payload {
  if (data === undefined) return { kind: "None" };
  if (typeof data === "string") return { kind: "Text", data };
  if (data instanceof ArrayBuffer) return toPayload(new Uint8Array(data));
  if (ArrayBuffer.isView(data)) return { kind: "Binary", data: toBase64(new Uint8Array(data.buffer, data.byteOffset, data.byteLength)) };
  if (typeof data === "function" || typeof data === "symbol" || data instanceof Promise || data instanceof Blob || data instanceof Map || data instanceof Set) {
    throw badRequest(`data must be a string, bytes or a JSON value, not ${Object.prototype.toString.call(data)}`);
  }
  return { kind: "Json", data };
}

export const fromPayload = ({ kind, data }: Payload): unknown => (kind === "Binary" ? fromBase64(text(data)) : data);

function toBase64(bytes: Uint8Array): string {
  let binary = "";
  for (let at = 0; at < bytes.length; at += 8192) binary += String.fromCharCode(...bytes.subarray(at, at + 8192));
  return btoa(binary);
}

export function fromBase64(encoded: string): Uint8Array {
  const binary = atob(encoded);
  const bytes = new Uint8Array(binary.length);
  for (let at = 0; at < bytes.length; at++) bytes[at] = binary.charCodeAt(at);
  return bytes;
}

/** Replaces each half of a surrogate pair that stands alone, since it has no UTF-8 form. */
export const wellFormed = (value: string) => value.replace(/\p{Surrogate}/gu, "\uFFFD");

/**
 * Encodes an envelope, refusing whatever the server could not parse. Its error for such an envelope might name no id,
 * and the envelope would then be sent again for ever.
 */
export function serialize(envelope: Outgoing): { json: string; size: number } {
  const depths = new WeakMap<object, number>();
  let json: string;
  try {
    json = JSON.stringify(envelope, function (this: object, key, value: unknown) {
      if (/\p{Surrogate}/u.test(key) || /\p{Surrogate}/u.test(text(value))) throw new Error("a string has half of a surrogate pair");
      if (typeof value === "number" && !Number.isFinite(value)) throw new Error(`JSON has no ${value}`);
      if (typeof value === "object" && value !== null) {
        const depth = (depths.get(this) ?? 0) + 1;
        if (depth > maxDepth) throw new Error("it is nested more than 128 deep");
        depths.set(value, depth);
      }
      return value;
    });
  } catch (error) {
    throw badRequest(`the message cannot be encoded: ${asError(error).message}`);
  }
  const size = encoder.encode(json).length;
  if (size > maxEnvelope) throw new AnnalError("too_large", `the message is ${size} bytes once encoded, over the limit of ${maxEnvelope}`, 413);
  return { json, size };
}

export function encodeFrame(type: number, body = ""): Uint8Array<ArrayBuffer> {
  const header = new Uint8Array(headerLength);
  const bytes = encoder.encode(body);
  const view = new DataView(header.buffer);
  view.setUint32(0, magic);
  view.setUint8(4, type);
  view.setUint32(5, bytes.length);
  return concat([header, bytes]);
}

export function concat(parts: Uint8Array[]): Uint8Array<ArrayBuffer> {
  const whole = new Uint8Array(parts.reduce((sum, part) => sum + part.length, 0));
  parts.reduce((at, part) => (whole.set(part, at), at + part.length), 0);
  return whole;
}

/** Splits a WebSocket message. The server uses text only to refuse a peer that has not spoken yet. */
export function* decodeFrames(message: unknown): Generator<{ type: number; body: string }> {
  if (typeof message === "string") {
    yield { type: frameType.json, body: message };
    return;
  }
  const view = new DataView(message as ArrayBuffer);
  for (let at = 0; at < view.byteLength; ) {
    if (view.getUint32(at) !== magic) throw new Error("a frame does not begin with MTW");
    const length = view.getUint32(at + 5);
    yield { type: view.getUint8(at + 4), body: decoder.decode(new Uint8Array(view.buffer, at + headerLength, length)) };
    at += headerLength + length;
  }
}

export function decodeError(data: unknown, reason = "internal", message = "the server sent an error without a message"): AnnalError {
  const error = fields(data);
  return new AnnalError(text(error.reason) || reason, text(error.message) || text(data) || message, count(error.code) || 500);
}

/** Tells a stored record from the server's answer to this client. */
export const isRecord = (envelope: Envelope) => envelope.metadata.seq !== undefined;
