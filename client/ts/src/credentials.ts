import { AnnalError, asError, badRequest } from "./errors.js";
import { count, fields, fromBase64, text, type Fields } from "./wire.js";

export type TokenSource = () => string | Promise<string>;

/**
 * Holds a client to one principal. The server knows a resent write only from the principal that first sent it, and what
 * one user wrote must never go out under the name of the next.
 */
export class Credentials {
  readonly #token: string | TokenSource | undefined;
  /** Undefined until a token shows it. An API key never does. */
  principal: string | undefined;

  constructor(token: string | TokenSource | undefined, user: string | undefined) {
    const subject = typeof token === "string" ? subjectOf(token) : undefined;
    if (user && subject && user !== subject) throw badRequest(`user is "${user}", but the token is for "${subject}"`);
    this.#token = token;
    this.principal = user || subject || (token ? undefined : "local");
  }

  get renewable(): boolean {
    return typeof this.#token === "function";
  }

  async next(): Promise<string | undefined> {
    if (typeof this.#token !== "function") return this.#token;
    let token: unknown;
    try {
      token = await this.#token();
    } catch (cause) {
      throw new AnnalError("token_source", `get a token: ${asError(cause).message}`, 0, { cause });
    }
    if (typeof token !== "string") throw new AnnalError("token_source", `the token function must give a string, not ${typeof token}`);
    const subject = subjectOf(token);
    if (subject && subject !== (this.principal ??= subject)) {
      throw new AnnalError("principal_changed", `this client acts as "${this.principal}", but the new token is for "${subject}"`, 403);
    }
    return token;
  }
}

/** Three quarters of what is left of a JWT's life, in milliseconds. Negative for any other token. */
export const renewalDelay = (token: string) => ((count(claimsOf(token).exp) * 1000 - Date.now()) * 3) / 4;

const subjectOf = (token: string) => text(claimsOf(token).sub) || undefined;

function claimsOf(token: string): Fields {
  try {
    const encoded = (token.split(".")[1] ?? "").replaceAll("-", "+").replaceAll("_", "/");
    return fields(JSON.parse(new TextDecoder().decode(fromBase64(encoded))));
  } catch {
    return {};
  }
}
