import { asRefusal, get, type Refusal } from "./api";
import { type Excerpt, excerpt } from "./content";
import { isULID, timeOfULID } from "./format";
import type { Query } from "./router";
import { Observable } from "./store";
import { follow, sleep } from "./stream";
import type { Envelope, History } from "./types";

const pageSize = 100;
/** The window of messages that is held, and so shown. */
const maxRows = 500;
/** Beyond this many messages a second, the tail skips to the newest instead of falling behind. */
const maxRate = 2000;

export interface Row {
  id: string;
  channel: string;
  seq: number;
  timestamp: number;
  sender: string;
  content: Excerpt;
  change?: "edited" | "deleted" | "erased";
  /** The run whose answer this is. */
  run?: string;
}

export const isPattern = (name: string) => name.endsWith("*");

function rowOf({ id, channel = "", timestamp, payload, metadata }: Envelope): Row {
  const { seq = 0, sender = "", run, erased, deleted, edit_id } = metadata;
  return {
    ...{ id, channel, seq, timestamp, sender, content: excerpt(payload) },
    change: erased ? "erased" : deleted ? "deleted" : edit_id ? "edited" : undefined,
    run: sender.startsWith("_agent.") && typeof run === "string" && isULID(run) ? run : undefined,
  };
}

const history = (channel: string, query: Query, signal: AbortSignal) => get<History>(["channels", channel, "messages"], { limit: pageSize, ...query }, signal);

/** Paging is exclusive, so a page that begins with a message follows the one before it. */
const startAfter = (id?: string): Query => (id ? { after: id } : { since: 0 });

export async function fetchMessage(channel: string, id: string, signal: AbortSignal): Promise<Envelope | undefined> {
  const earlier = await history(channel, { before: id, limit: 1 }, signal);
  const { messages } = await history(channel, { ...startAfter(earlier.messages[0]?.id), limit: 1 }, signal);
  return messages.find((message) => message.id === id.toUpperCase());
}

/** A gapless window on a channel. It is live while it reaches the channel's end. A pattern has only its tail. */
export class Feed extends Observable {
  rows: Row[] = [];
  status: "loading" | "live" | "reconnecting" | "paused" = "loading";
  error?: Refusal;
  notice?: string;
  hasOlder = false;
  hasNewer = false;
  /** The message that a jump led to. */
  target?: string;
  /** Whether the reader is at the end, so that old rows may go to make room. */
  pinned = true;
  /** Set when the window has been replaced, until the view has scrolled to it. */
  fresh = false;
  #life = new AbortController();
  #tail = new AbortController();
  #paging = false;

  constructor(readonly channel: string) {
    super();
  }

  close(): void {
    this.#life.abort();
    this.#tail.abort();
  }

  /** Shows the surroundings of a ULID or a time, or else the newest messages. */
  async open(at?: string): Promise<void> {
    this.close();
    const { signal } = (this.#life = new AbortController());
    this.#paging = true;
    while (!(await this.#attempt(signal, () => (at ? this.#loadAround(at, signal) : this.#loadNewest(signal))))) {
      if (signal.aborted) return;
      if (at && this.error?.reason === "bad_cursor") {
        this.notice = `${this.error.message.replace(/^since: /, "")}. These are the newest messages.`;
        return this.open();
      }
      this.status = this.error?.temporary ? "reconnecting" : "paused";
      this.changed();
      if (!this.error?.temporary) return;
      await sleep(2000);
      if (signal.aborted) return;
    }
    this.#followOrPause();
  }

  async loadOlder(): Promise<void> {
    const { signal } = this.#life;
    if (this.#paging || !this.hasOlder) return;
    await this.#attempt(signal, async () => {
      const before = this.rows[0]?.id;
      const page = await history(this.channel, { before }, signal);
      if (before !== this.rows[0]?.id) return; // the tail has moved the window on
      this.rows = [...page.messages.map(rowOf), ...this.rows];
      this.#noteStart(page);
      if (this.rows.length > maxRows) this.#pause();
    });
  }

  async loadNewer(): Promise<void> {
    const { signal } = this.#life;
    if (this.#paging || !this.hasNewer) return;
    const loaded = await this.#attempt(signal, async () => {
      const page = await history(this.channel, startAfter(this.rows.at(-1)?.id), signal);
      this.rows.push(...page.messages.map(rowOf));
      this.hasNewer = page.has_more;
      this.#dropOldest();
    });
    if (loaded) this.#followOrPause();
  }

  async #attempt(signal: AbortSignal, load: () => Promise<void>): Promise<boolean> {
    this.#paging = true;
    const error = await load().then(() => undefined, asRefusal);
    if (signal.aborted) return false;
    [this.error, this.#paging] = [error, false];
    this.changed();
    return !error;
  }

  async #loadNewest(signal: AbortSignal): Promise<void> {
    const page = isPattern(this.channel) ? { messages: [], has_more: false } : await history(this.channel, {}, signal);
    [this.rows, this.hasNewer, this.target, this.pinned] = [page.messages.map(rowOf), false, undefined, true];
    this.fresh = true;
    this.#noteStart(page);
  }

  async #loadAround(at: string, signal: AbortSignal): Promise<void> {
    const id = isULID(at) ? at.toUpperCase() : (await history(this.channel, { since: at, limit: 1 }, signal)).messages[0]?.id;
    if (!id) {
      this.notice = "Nothing was published after that time. These are the newest messages.";
      return this.#loadNewest(signal);
    }
    try {
      const earlier = await history(this.channel, { before: id, limit: pageSize / 2 }, signal);
      const later = await history(this.channel, startAfter(earlier.messages.at(-1)?.id), signal);
      this.rows = [...earlier.messages, ...later.messages].map(rowOf);
      [this.hasNewer, this.target, this.pinned] = [later.has_more, later.messages[0]?.id, later.messages.length === 0];
      this.fresh = true;
      this.#noteStart(earlier);
      if (this.target !== id) this.notice = "This channel has no message with that ULID. This is where it would be.";
    } catch (error) {
      if (asRefusal(error).reason !== "reset" || !isULID(at)) throw error;
      this.notice = "That ULID is not from this log. These are the messages from its time.";
      await this.#loadAround(String(timeOfULID(at)), signal);
    }
  }

  #noteStart(page: History): void {
    this.hasOlder = page.has_more;
    if (page.gap) this.notice = `Messages before #${page.gap.first_seq} have expired.`;
  }

  #dropOldest(): void {
    if (this.rows.length <= maxRows) return;
    this.rows.splice(0, this.rows.length - maxRows);
    this.hasOlder = !isPattern(this.channel);
  }

  #pause(): void {
    this.#tail.abort();
    this.rows.splice(maxRows);
    [this.hasNewer, this.status] = [true, "paused"];
  }

  #followOrPause(): void {
    if (this.hasNewer) this.#pause();
    else this.#follow();
    this.changed();
  }

  #follow(): void {
    const { signal } = (this.#tail = new AbortController());
    const start = isPattern(this.channel) ? { history: pageSize } : startAfter(this.rows.at(-1)?.id);
    let [second, received] = [0, 0];
    follow(["channels", this.channel, "events"], start, signal, {
      connected: (is) => {
        this.status = is ? "live" : "reconnecting";
        this.changedSoon();
      },
      notice: (event) => {
        if (event === "gap") this.notice = "Some messages expired before they could be shown.";
        else [this.rows, this.hasOlder, this.notice] = [[], false, "The server's log was replaced or restored, so this starts again."];
        this.changedSoon();
      },
      message: (envelope) => {
        const now = Math.floor(performance.now() / 1000);
        [second, received] = [now, now === second ? received + 1 : 1];
        this.#apply(envelope);
        if (received > maxRate && this.pinned) void this.#skipAhead();
        this.changedSoon();
      },
    }).catch((error: unknown) => {
      [this.error, this.status] = [asRefusal(error), "paused"];
      this.changed();
    });
  }

  async #skipAhead(): Promise<void> {
    const { signal } = this.#life;
    this.#tail.abort();
    await sleep(500);
    if (signal.aborted) return;
    if (this.pinned) return this.open();
    this.#pause();
    this.changed();
  }

  #apply(envelope: Envelope): void {
    const { change, target_id, deleted } = envelope.metadata;
    if (change) {
      const index = this.rows.findLastIndex((row) => row.id === target_id);
      const row = this.rows[index];
      const gone = change === "delete" || deleted;
      if (row && row.change !== "erased") this.rows[index] = { ...row, content: excerpt(envelope.payload), change: gone ? "deleted" : "edited" };
    } else if (this.rows.length < maxRows || this.pinned) {
      this.rows.push(rowOf(envelope));
      this.#dropOldest();
    } else {
      this.#pause();
    }
  }
}
