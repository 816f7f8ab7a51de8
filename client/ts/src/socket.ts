import { AnnalError, badRequest } from "./errors.js";

/** The part of the WebSocket API that the client uses. */
export interface Socket {
  binaryType: string;
  readonly bufferedAmount: number;
  onopen: (() => void) | null;
  onmessage: ((event: { data: unknown }) => void) | null;
  onerror: ((event: { message?: string }) => void) | null;
  onclose: ((event: { code: number; reason: string }) => void) | null;
  send(data: Uint8Array): void;
  close(): void;
}

type SocketClass = new (url: string) => Socket;

let fallback: SocketClass | undefined;

export function setFallbackSocket(socket: SocketClass): void {
  fallback = socket;
}

export function socketClass(): SocketClass {
  const found = (globalThis as { WebSocket?: unknown }).WebSocket ?? fallback;
  if (!found) throw new AnnalError("unsupported", "this runtime has no WebSocket");
  return found as SocketClass;
}

/** The URL of a server's socket. Errors never repeat the address, which may hold a secret. */
export function socketUrl(server: string, user: string | undefined): string {
  let url: URL;
  try {
    const bare = !server.includes("://");
    url = new URL(bare ? `ws://${server}` : server.replace(/^http/i, "ws"));
    if (bare && !/^[^/]*:\d+(\/|$)/.test(server)) url.port = "7741";
  } catch {
    throw badRequest("the server's address must be host:port or a URL such as http://localhost:7741");
  }
  if (url.protocol !== "ws:" && url.protocol !== "wss:") throw badRequest("the server's address must be http, https, ws or wss");
  if (url.username || url.password || url.search || url.hash) {
    throw badRequest("the server's address cannot have a user, a query or a fragment; give the token or user as an option");
  }
  url.pathname = url.pathname.replace(/(\/ws)?\/*$/, "/ws");
  url.searchParams.set("batch", "1");
  if (user) url.searchParams.set("user", user);
  return url.href;
}
