import { maxDelay, type Timer } from "./async.js";
import { Connection, type ConnectionEvents } from "./connection.js";
import { renewalDelay, type Credentials } from "./credentials.js";
import { AnnalError, asError, hasReason } from "./errors.js";
import { action } from "./wire.js";

const connectTimeout = 10_000;
/** Ends the attempts to renew a token. The server then closes the connection, and the next one asks again. */
const minRenewalDelay = 20;

export interface LinkOptions {
  urls: string[];
  credentials: Credentials;
  producer: string;
  minBackoff: number;
  maxBackoff: number;
  pingAfter: number;
}

export interface LinkEvents extends ConnectionEvents {
  connected(): void;
  /** Called after each loss and failed attempt. */
  lost(cause: AnnalError): void;
  /** The server has refused the client for good. */
  refused(cause: AnnalError): void;
}

/** Keeps a connection to one of the servers, going on to the next after each failure. */
export class Link {
  /** Set only between the server's greeting and the loss. */
  connection: Connection | undefined;

  readonly #options: LinkOptions;
  readonly #events: LinkEvents;
  #attempts = 0;
  #backoff: number;
  #stopped = false;
  #abandon: ((cause: AnnalError) => void) | undefined;
  /** For whichever comes next: the attempt, its deadline, or the token's renewal. */
  #timer: Timer | undefined;

  constructor(options: LinkOptions, events: LinkEvents) {
    this.#options = options;
    this.#events = events;
    this.#backoff = options.minBackoff;
  }

  start(): void {
    this.#after(0, () => this.#attempt());
  }

  /** Connecting proves little: a server whose disk has failed accepts every connection and no write. */
  noteStored(): void {
    this.#backoff = this.#options.minBackoff;
  }

  stop(cause: AnnalError): void {
    this.#stopped = true;
    clearTimeout(this.#timer);
    this.#abandon?.(cause);
  }

  #after(delay: number, then: () => Promise<void> | void): void {
    clearTimeout(this.#timer);
    this.#timer = setTimeout(() => void then(), Math.min(delay, maxDelay));
  }

  async #attempt(): Promise<void> {
    const { urls, credentials, producer, pingAfter } = this.#options;
    const url = urls[this.#attempts++ % urls.length]!;
    let connection: Connection | undefined;
    let connectedAt: number | undefined;
    let over = false;
    const lost = (cause: AnnalError) => {
      if (over) return;
      over = true;
      connection?.drop(cause);
      this.#lost(cause, connectedAt);
    };
    this.#abandon = lost;
    this.#after(connectTimeout, () => lost(new AnnalError("network", `${new URL(url).host}: not connected within ${connectTimeout} ms`)));
    try {
      const token = await credentials.next();
      if (over) return;
      connection = new Connection(url, pingAfter, { envelope: (...args) => this.#events.envelope(...args), lost });
      connection.request({ type: "connect", metadata: { producer, token } }, (_, refusal) => {
        if (refusal) return lost(refusal);
        clearTimeout(this.#timer);
        this.connection = connection;
        connectedAt = Date.now();
        if (credentials.renewable) this.#keepRenewed(connection!, token!);
        this.#events.connected();
      });
    } catch (cause) {
      // A WebSocket that cannot even be made, such as ws: from an https page, never will be.
      lost(cause instanceof AnnalError ? cause : new AnnalError("bad_request", asError(cause).message, 400, { cause }));
    }
  }

  #lost(cause: AnnalError, connectedAt: number | undefined): void {
    const { minBackoff, maxBackoff } = this.#options;
    this.connection = undefined;
    if (this.#stopped) return;
    if (this.#isFinal(cause, connectedAt !== undefined)) return this.#events.refused(cause);
    if (connectedAt !== undefined && Date.now() - connectedAt > maxBackoff) this.#backoff = minBackoff;
    this.#after(this.#backoff * (1 - Math.random() / 2), () => this.#attempt());
    this.#backoff = Math.min(2 * this.#backoff, maxBackoff);
    this.#events.lost(cause);
  }

  #isFinal(cause: AnnalError, wasConnected: boolean): boolean {
    const { renewable } = this.#options.credentials;
    if (hasReason(cause, "token_expired")) return !renewable;
    if (hasReason(cause, "revoked")) return !renewable || !wasConnected;
    if (wasConnected) return hasReason(cause, "principal_changed");
    return cause.code >= 400 && cause.code < 500 && cause.code !== 429 && !hasReason(cause, "kicked", "unavailable", "outcome_unknown");
  }

  /** Replaces the connection's token before it expires. After a failure it tries again, ever sooner. */
  #keepRenewed(connection: Connection, token: string): void {
    const delay = renewalDelay(token);
    if (this.connection !== connection || delay < minRenewalDelay) return;
    this.#after(delay, async () => {
      try {
        const fresh = (await this.#options.credentials.next())!;
        connection.request(action("renew", { token: fresh }), (_, refusal) => this.#keepRenewed(connection, refusal ? token : fresh), true);
      } catch (error) {
        if (hasReason(error, "principal_changed")) connection.drop(error as AnnalError);
        this.#keepRenewed(connection, token);
      }
    });
  }
}
