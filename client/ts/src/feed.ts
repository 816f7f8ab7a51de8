import { Deferred, onAbort, Wakeup } from "./async.js";
import { AnnalError, badRequest, checkRange, hasReason } from "./errors.js";
import type { Link } from "./link.js";
import { noticeOf } from "./message.js";
import { fields, serialize, text, type Envelope, type Fields } from "./wire.js";

/** Give at most one of `history`, `after` and `since`. With none, only new messages are delivered. */
export interface SubscribeOptions {
  /** Start with the last so many messages. */
  history?: number | undefined;
  /** Start after this message id or cursor. */
  after?: string | undefined;
  /** Start at a Date, Unix milliseconds (0 is the beginning), or an age such as "2h". */
  since?: Date | number | string | undefined;
  /** Start at the cursor that the server keeps under this name, and that `ack` moves. The above then say where a new one begins. */
  durable?: string | undefined;
  /** Deliver join and leave notices. Patterns have none. */
  presence?: boolean | undefined;
  /** Ends the subscription with the signal's reason. */
  signal?: AbortSignal | undefined;
}

const maxQueued = 4 << 20;
const messageOverhead = 256;

/**
 * The envelopes of one subscription, each once and in order, in bounded memory. A page cannot hold up its socket, so a full
 * queue unsubscribes, and what is still on its way is dropped. The log has it, and is asked again as after a reconnect.
 */
export class Feed {
  readonly opened = new Deferred<void>();
  /** Just after what `next` has returned. */
  cursor = "";

  readonly #link: Link;
  readonly #name: string;
  readonly #options: SubscribeOptions;
  readonly #release: () => void;
  readonly #changed = new Wakeup();
  /** The id of the subscribe in force on this connection. */
  #request: string | undefined;
  /** It has been answered, so what arrives belongs to it. */
  #live = false;
  #everLive = false;
  #paused = false;
  #error: Error | undefined;
  #queue: { envelope: Envelope; cost: number }[] = [];
  #queued = 0;
  /** Where to resume: just after what has been queued. */
  #position = "";

  /** Adds itself to `feeds` for as long as it lasts. */
  constructor(link: Link, feeds: Map<string, Feed>, name: string, options: SubscribeOptions) {
    const { history, after, since, durable, signal } = options;
    signal?.throwIfAborted();
    if (feeds.has(name)) throw badRequest(`this client is already subscribed to "${name}"`);
    if ([history, after, since].filter((start) => start !== undefined).length > 1) throw badRequest("give at most one of history, after and since");
    if (history !== undefined) checkRange("history", history, 0, Number.MAX_SAFE_INTEGER);
    serialize({ type: "subscribe", channel: name, metadata: { after, durable, since: wireTime(since) } });
    this.#link = link;
    this.#name = name;
    this.#options = { ...options };
    const stopListening = onAbort(signal, (reason) => this.close(reason));
    this.#release = () => (stopListening(), feeds.delete(name));
    feeds.set(name, this);
    this.#subscribe();
  }

  /** Gives undefined once the feed is closed. Any other end is thrown, after what was queued before it. */
  async next(): Promise<Envelope | undefined> {
    while (this.#queue.length === 0) {
      if (hasReason(this.#error, "closed")) return undefined;
      if (this.#error) throw this.#error;
      await this.#changed.next();
    }
    const { envelope, cost } = this.#queue.shift()!;
    this.cursor = this.#advance(this.cursor, envelope);
    this.#queued -= cost;
    if (this.#paused && this.#queued <= maxQueued / 4) {
      this.#paused = false;
      this.#subscribe();
    }
    return envelope;
  }

  async ack(id: string): Promise<void> {
    if (!this.#options.durable) throw badRequest("only a durable subscription takes an ack");
    let outcome: { refusal: AnnalError | undefined } | undefined;
    for (let sentOn; !outcome; ) {
      const { connection } = this.#link;
      if (this.#error) throw this.#error;
      if (connection && connection !== sentOn) {
        sentOn = connection;
        if (this.#paused) this.#subscribe(); // the server takes an ack only from a subscriber
        connection.request({ type: "ack", channel: this.#name, ref_id: id }, (_, refusal) => {
          outcome = { refusal };
          this.#changed.fire();
        });
        if (this.#paused) this.#unsubscribe();
      }
      await this.#changed.next();
    }
    if (outcome.refusal) throw outcome.refusal;
  }

  /** Ends the feed and drops what it has queued. */
  close(why: Error = new AnnalError("closed", "the subscription is closed")): void {
    this.#queue = [];
    this.end(why);
  }

  end(why: Error): void {
    if (this.#error) return;
    this.#error = why;
    this.#paused = false;
    this.#unsubscribe();
    this.#release();
    this.opened.reject(why);
    this.#changed.fire();
  }

  reconnected(): void {
    this.#request = undefined;
    this.#live = false;
    if (!this.#paused) this.#subscribe();
    this.#changed.fire(); // an ack may be waiting
  }

  receive(envelope: Envelope, size: number, refusal: AnnalError | undefined): void {
    if (!this.#live) return;
    if (refusal) return !envelope.ref_id || envelope.ref_id === this.#request ? this.end(refusal) : undefined;
    // A durable subscription starts again at its cursor, which may be behind what has been queued.
    if (this.#options.durable && this.#isBehind(envelope)) return;
    this.#position = this.#advance(this.#position, envelope);
    this.#push(envelope, size);
    if (this.#queued > maxQueued) {
      this.#paused = true;
      this.#unsubscribe();
    }
  }

  #subscribe(): void {
    const { history, after, since, durable, presence = false } = this.#options;
    const start: Fields = this.#position ? { after: this.#position } : { history: history || undefined, after, since: wireTime(since) };
    const metadata = { ...start, ...(durable && { durable, manual_ack: true }), echo: true, presence };
    this.#live = false;
    this.#request = this.#link.connection?.request({ type: "subscribe", channel: this.#name, metadata }, (answer, refusal) => {
      if (answer.ref_id !== this.#request) return; // paused or closed since
      if (refusal) return this.end(refusal);
      if (!this.#everLive) this.#open(text(fields(answer.payload.data).cursor));
      else if (presence && !this.#name.endsWith("*")) {
        // Leaves may have been missed, and the server is about to name every member again.
        this.#push({ ...answer, type: "ack", channel: this.#name, metadata: { event: "presence_reset" } }, 0);
      }
      this.#everLive = this.#live = true;
      this.opened.resolve();
    });
  }

  /**
   * Where the options name a fixed place they are kept until something arrives, so that a gap or reset notice that a lost
   * connection swallowed comes again, and a time that is still to come is kept to. An age is not a fixed place.
   */
  #open(cursor: string): void {
    const { after, since, durable } = this.#options;
    this.cursor = after && !durable ? after.toUpperCase() : cursor; // positions are compared as text
    const isFixedTime = since !== undefined && (typeof since !== "string" || /^\d+(-|$)/.test(since));
    if (durable || !isFixedTime) this.#position = this.cursor;
  }

  #unsubscribe(): void {
    if (this.#request) this.#link.connection?.request({ type: "unsubscribe", channel: this.#name }, () => {});
    this.#request = undefined;
    this.#live = false;
  }

  #push(envelope: Envelope, size: number): void {
    this.#queue.push({ envelope, cost: size + messageOverhead });
    this.#queued += size + messageOverhead;
    this.#changed.fire();
  }

  #advance(position: string, envelope: Envelope): string {
    const notice = noticeOf(envelope);
    const cursor = text(envelope.metadata.cursor);
    if (!notice) return envelope.id;
    // Under a pattern, other channels may have messages inside a gap.
    return notice === "reset" || (notice === "gap" && envelope.channel === this.#name && cursor > position) ? cursor : position;
  }

  #isBehind(envelope: Envelope): boolean {
    const notice = noticeOf(envelope);
    const place = notice === "gap" ? text(envelope.metadata.cursor) : notice ? "" : envelope.id;
    return place !== "" && place <= this.#position;
  }
}

export const wireTime = (time: Date | number | string | undefined) => (time instanceof Date ? time.getTime() : time);
