import { Emitter } from "./async.js";
import { Credentials, type TokenSource } from "./credentials.js";
import type { Draft } from "./draft.js";
import { AnnalError, badRequest, checkRange } from "./errors.js";
import { Feed, type SubscribeOptions } from "./feed.js";
import { Link } from "./link.js";
import type { Receipt } from "./message.js";
import { Outbox } from "./outbox.js";
import type { Unread } from "./pages.js";
import { socketClass, socketUrl } from "./socket.js";
import { SavedWrites, type OutboxStorage } from "./storage.js";
import { fields, isRecord, randomId, runPrefix, text, type Envelope } from "./wire.js";
import { Workers } from "./workers.js";

export interface ClientOptions {
  /** A token or API key. A function is asked before each connection, and after 3/4 of a JWT's remaining life. */
  token?: string | TokenSource | undefined;
  /** Who the client acts as: its name on a server in open mode, and otherwise the subject that its tokens must have. */
  user?: string | undefined;
  /** Keeps unanswered writes across a reload: `localStorage`, or the like. Needs `user` unless `token` is a JWT or absent. */
  storage?: OutboxStorage | undefined;
  /** Bounds on the wait before a reconnect, which doubles and is shortened at random by up to half. 100 and 5,000 ms. */
  minBackoff?: number | undefined;
  maxBackoff?: number | undefined;
  /** How long the server may be silent before it is pinged, and how long it then has to answer. 15,000 ms. */
  pingAfter?: number | undefined;
}

export interface ClientState {
  status: "connecting" | "connected" | "reconnecting" | "closed";
  /** Why it is reconnecting or closed. */
  error?: AnnalError;
}

export interface ClientEvents {
  state: [state: ClientState];
  /** `client.drafts` has changed. */
  drafts: [];
  /** A draft is on the server's disk. A task's receipt has its run as `id`, and a batch's is that of its last message. */
  stored: [draft: Draft, receipt: Receipt];
  /** A draft was refused, aborted or too old. This is the only word of it if it was restored from storage. */
  dropped: [draft: Draft, error: Error];
  /** This client has moved a read marker. */
  read: [unread: Unread];
}

const maxOptionDelay = 3600_000;

/** Joins the link to what lives across its connections, and routes what arrives. */
export class Session {
  readonly events = new Emitter<ClientEvents>();
  readonly link: Link;
  readonly outbox: Outbox;
  readonly workers: Workers;
  readonly #feeds = new Map<string, Feed>();
  state: ClientState = { status: "connecting" };

  constructor(servers: readonly string[], { token, user, storage, ...timing }: ClientOptions) {
    const urls = servers.map((server) => socketUrl(server, user));
    if (urls.length === 0) throw badRequest("give at least one server address");
    const credentials = new Credentials(token, user);
    const { principal } = credentials;
    if (storage && !principal) throw badRequest("storage needs the user option, to keep one user's writes from being sent as another's");
    const maxBackoff = checkRange("maxBackoff", timing.maxBackoff ?? Math.max(5000, timing.minBackoff ?? 0), 1, maxOptionDelay);
    const minBackoff = checkRange("minBackoff", timing.minBackoff ?? Math.min(100, maxBackoff), 1, maxBackoff);
    const pingAfter = checkRange("pingAfter", timing.pingAfter ?? 15_000, 3, maxOptionDelay);
    socketClass();

    this.link = new Link(
      { urls, credentials, producer: randomId(), minBackoff, maxBackoff, pingAfter },
      {
        connected: () => this.#connected(),
        envelope: (envelope, size, refusal) => this.#route(envelope, size, refusal),
        lost: (error) => {
          this.workers.disconnected();
          this.#setState({ status: "reconnecting", error });
        },
        refused: (error) => this.end(error),
      },
    );
    this.outbox = new Outbox(this.link, storage && new SavedWrites(storage, principal!, urls), {
      changed: () => this.events.emit("drafts"),
      settled: (draft, data, error) => (error ? this.events.emit("dropped", draft, error) : this.events.emit("stored", draft, toReceipt(data))),
    });
    this.workers = new Workers(this.link, this.outbox);
    this.link.start(); // last, since nothing could close a client whose constructor threw
  }

  checkOpen(): void {
    if (this.state.status === "closed") throw this.state.error!;
  }

  follow(name: string, options: SubscribeOptions): Feed {
    this.checkOpen();
    return new Feed(this.link, this.#feeds, name, options);
  }

  end(error: AnnalError): void {
    if (this.state.status === "closed") return;
    this.#setState({ status: "closed", error });
    this.link.stop(error);
    this.workers.end(error);
    this.outbox.end(error);
    for (const feed of this.#feeds.values()) {
      if (error.reason === "closed") feed.close(error);
      else feed.end(error);
    }
  }

  #setState(state: ClientState): void {
    this.state = state;
    this.events.emit("state", state);
  }

  #connected(): void {
    for (const feed of this.#feeds.values()) feed.reconnected();
    this.workers.reconnected(); // ahead of the outbox, which has their outputs
    this.outbox.resend();
    this.#setState({ status: "connected" });
  }

  #route(envelope: Envelope, size: number, refusal: AnnalError | undefined): void {
    const { type, channel = "", subscription = channel, metadata } = envelope;
    if (isRecord(envelope)) {
      if (type !== "publish" && type !== "event" && !channel.startsWith(runPrefix)) return this.workers.receive(envelope);
    } else if (refusal && metadata.event === "unregistered") {
      return this.workers.unregistered(text(metadata.name), refusal);
    } else if (this.outbox.receive(envelope, refusal) || (!refusal && envelope.ref_id)) {
      return;
    }
    this.#feeds.get(subscription)?.receive(envelope, size, refusal);
  }
}

function toReceipt(data: unknown): Receipt {
  const { receipts, run, duplicate } = fields(data);
  if (Array.isArray(receipts)) return receipts.at(-1) as Receipt;
  return run === undefined ? (data as Receipt) : { id: text(run), seq: 1, duplicate: duplicate === true };
}
