import { members, parseJSON, textOf } from "./json";
import { address, type Query } from "./router";
import { remembered, Store } from "./store";
import type { Me } from "./types";

/** A refusal by the server, or with status 0 a failure to reach it. */
export class Refusal extends Error {
  constructor(
    readonly status: number,
    readonly reason: string,
    message: string,
  ) {
    super(message);
  }

  get temporary(): boolean {
    return this.status === 0 || this.status === 429 || this.status >= 500;
  }
}

export const asRefusal = (error: unknown) => (error instanceof Refusal ? error : new Refusal(0, "unreachable", "The server cannot be reached."));

export const needsCredentials = document.documentElement.dataset.mode !== "open";
export const reachable = new Store(true);

/** Who is signed in, or why nobody is. It is undefined until that is known. */
export const session = new Store<{ me?: Me; notice?: string } | undefined>(undefined);

// The token lasts as long as the tab, and leaves it only in a header.
const savedToken = remembered("sessionStorage", "annal.token");
let token = savedToken.get();
let expiry: number | undefined;

export function signOut(notice?: string): void {
  clearTimeout(expiry);
  savedToken.set((token = ""));
  session.set({ notice });
}

export async function signIn(offered = token): Promise<void> {
  if (needsCredentials && !offered) return signOut();
  if (/[^!-~]/.test(offered)) return signOut("That is not a token or a key: it has a space or a character that is not ASCII.");
  token = offered;
  const me = await get<Me>(["me"]);
  savedToken.set(token);
  session.set({ me });
  // The server's clock decides, so ask it. A refusal signs out.
  const left = (me.expires_at ?? Infinity) - Date.now();
  if (left < 2 ** 30) expiry = setTimeout(() => void get(["me"]).catch(asRefusal), left + 500);
}

/** Signs out if a refusal means that the credentials are no good. */
export function heed(refusal: Refusal): Refusal {
  if (refusal.reason === "token_expired") signOut("Your token has expired. Sign in with a new one.");
  else if (refusal.status === 401) signOut(token ? sentence(refusal.message) : undefined);
  return refusal;
}

export const sentence = (text: string) => text.charAt(0).toUpperCase() + text.slice(1) + (text.endsWith(".") ? "" : ".");

export type Path = (string | number)[];
type Init = Omit<RequestInit, "headers"> & { headers?: Record<string, string> };

export async function request(path: Path, query?: Query, init: Init = {}): Promise<Response> {
  // A browser resolves these, however they are escaped, and would ask for another route.
  if (path.includes(".") || path.includes("..")) throw new Refusal(400, "bad_request", "A name that is only dots cannot be part of a URL.");
  const sent = token;
  const headers = { ...init.headers, ...(sent && { Authorization: `Bearer ${sent}` }) };
  const response = await fetch(`../v1/${address(path, query)}`, { ...init, headers }).catch((error: unknown) => {
    if (!init.signal?.aborted) reachable.set(false);
    throw asRefusal(error);
  });
  reachable.set(true);
  if (response.ok) return response;
  const { reason = "", detail = `the server answered ${response.status}` } = members(await response.json().catch(() => null));
  const refusal = new Refusal(response.status, textOf(reason), textOf(detail));
  throw sent === token ? heed(refusal) : refusal;
}

export async function get<T>(path: Path, query?: Query, signal?: AbortSignal): Promise<T> {
  return parseJSON(await (await request(path, query, { signal })).text()) as T;
}

export async function post<T>(path: Path, query?: Query, init?: Init): Promise<T> {
  return parseJSON(await (await request(path, query, { ...init, method: "POST" })).text()) as T;
}

export function download(name: string, content: BlobPart): void {
  // With this type a browser never shows it as a page.
  const href = URL.createObjectURL(new Blob([content], { type: "application/octet-stream" }));
  Object.assign(document.createElement("a"), { href, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}
