import { onAbort, Wakeup } from "./async.js";
import { toDraft, type Draft } from "./draft.js";
import { AnnalError } from "./errors.js";
import type { Link } from "./link.js";
import type { SavedWrite, SavedWrites } from "./storage.js";
import { randomId, serialize, type Envelope, type Outgoing } from "./wire.js";

/** Sent and unanswered. The server finds the receipt of a resent publish up to 16,384 back. */
const maxInFlight = { count: 4096, size: 32 << 20 };
const maxHeld = { count: 100_000, size: 64 << 20 };
/** The server remembers an idempotency key for 24 hours, and a producer's numbers for 7 days. */
const maxAgeHours = { key: 23, number: 6 * 24 };

interface Entry extends SavedWrite {
  size: number;
  draft: Draft | undefined;
  /** Given when a publish is first sent, so that numbers rise in the order of sending. */
  producerSeq?: number;
  /** When this client first sent it. */
  sentAt?: number;
  /** Gets the answer's data, or the failure. */
  settle(data: unknown, error: Error | undefined): void;
}

export interface SendOptions {
  signal?: AbortSignal | undefined;
  /** It is a user's write: listed as a draft, and saved if there is storage. */
  isDraft?: boolean;
}

export interface OutboxEvents {
  changed(): void;
  settled(draft: Draft, data: unknown, error: Error | undefined): void;
}

/** Sends envelopes in order, and again on each connection until they are answered. A repeat of each must be harmless. */
export class Outbox {
  readonly #link: Link;
  readonly #saved: SavedWrites | undefined;
  readonly #events: OutboxEvents;
  readonly #idPrefix = randomId();
  readonly #moved = new Wakeup();
  /** In the order of sending. Those in flight come first. */
  readonly #entries = new Map<string, Entry>();
  readonly #inFlight = new Set<Entry>();
  /** Yields the entries not yet in flight. A Map's iterator sees later additions, provided it is not run to its end. */
  #unsent = this.#entries.values();
  #size = 0;
  #inFlightSize = 0;
  #made = 0;
  #producerSeq = 0;
  #drafts: readonly Draft[] | undefined;
  #error: Error | undefined;

  constructor(link: Link, saved: SavedWrites | undefined, events: OutboxEvents) {
    this.#link = link;
    this.#saved = saved;
    this.#events = events;
    this.#restore(saved?.load() ?? []);
  }

  get persistent(): boolean {
    return this.#saved !== undefined;
  }

  get drafts(): readonly Draft[] {
    return (this.#drafts ??= [...this.#entries.values()].flatMap((entry) => entry.draft ?? []));
  }

  /** Queues an envelope, and gives the data of its answer. */
  call<T>(envelope: Outgoing, { signal, isDraft = false }: SendOptions = {}): Promise<T> {
    return new Promise((resolve, reject) => {
      signal?.throwIfAborted();
      const entry = this.add(envelope, isDraft, (data, error) => {
        stopListening();
        if (error) reject(error);
        else resolve(data as T);
      });
      const stopListening = onAbort(signal, (reason) => {
        this.#settle(entry, undefined, reason);
        this.#pump();
      });
    });
  }

  /** Queues a copy of an envelope, or throws. `settle` is never called before this returns. */
  add(envelope: Outgoing, isDraft: boolean, settle: Entry["settle"]): Entry {
    if (this.#error) throw this.#error;
    const { json, size } = serialize(envelope);
    if (this.#entries.size >= maxHeld.count || this.#size + size > maxHeld.size) {
      throw new AnnalError("outbox_full", `the outbox already holds ${this.#entries.size} messages of ${this.#size} bytes in all`);
    }
    const write = { id: `${this.#idPrefix}.${(++this.#made).toString(36)}`, createdAt: Date.now(), envelope: JSON.parse(json) as Outgoing };
    if (isDraft) this.#saved?.add(write);
    const entry = { ...write, size, draft: isDraft ? toDraft(write, false) : undefined, settle };
    this.#hold(entry);
    this.#pump();
    return entry;
  }

  /** Waits until what is added next would be sent without delay, or throws the signal's reason. */
  async room(signal: AbortSignal): Promise<void> {
    while (this.#entries.size >= maxInFlight.count || this.#size >= maxInFlight.size) {
      signal.throwIfAborted();
      const stopListening = onAbort(signal, () => this.#moved.fire());
      await this.#moved.next();
      stopListening();
    }
  }

  /** Waits until everything queued so far has been answered. */
  async flush(): Promise<void> {
    for (const id of [...this.#entries.keys()]) {
      while (this.#entries.has(id)) await this.#moved.next();
      if (this.#error) throw this.#error;
    }
  }

  /** Starts again from the oldest entry, on a new connection. */
  resend(): void {
    this.#inFlight.clear();
    this.#inFlightSize = 0;
    try {
      if (this.#saved) this.#restore(this.#saved.load()); // other tabs have added and removed some
    } catch {
      // The storage cannot be read now. What is in it stays there, and what is in hand can still be sent.
    }
    this.#unsent = this.#entries.values();
    this.#pump();
  }

  /** Reports whether the envelope answers an entry. */
  receive(answer: Envelope, refusal: AnnalError | undefined): boolean {
    const entry = this.#entries.get(answer.ref_id ?? "");
    if (!entry) return false;
    if (!refusal && (entry.draft || answer.type === "ack")) this.#link.noteStored();
    this.#settle(entry, answer.payload.data, refusal);
    this.#pump();
    return true;
  }

  /** Fails every entry. What is saved stays so, for the principal's next client. */
  end(error: Error): void {
    this.#error = error;
    for (const entry of this.#entries.values()) entry.settle(undefined, error);
    this.#entries.clear();
    this.#inFlight.clear();
    this.#size = 0;
    this.#draftsChanged();
    this.#moved.fire();
  }

  /** Brings the entries into line with what is saved. Those that have been sent keep their place, since their numbers must rise. */
  #restore(saved: SavedWrite[]): void {
    const places = new Map(saved.map(({ id }, place) => [id, place]));
    const found = saved.filter(({ id }) => !this.#entries.has(id)).flatMap(toRestored).reverse();
    for (const entry of [...this.#entries.values()]) {
      if (entry.sentAt !== undefined) continue;
      this.#release(entry);
      const place = places.get(entry.id);
      while (found.length > 0 && places.get(found.at(-1)!.id)! < (place ?? -1)) this.#hold(found.pop()!);
      // If another tab's write is no longer saved, that tab has had its answer or given it up.
      if (place !== undefined || !entry.draft?.restored) this.#hold(entry);
    }
    while (found.length > 0) this.#hold(found.pop()!);
    this.#moved.fire();
  }

  #hold(entry: Entry): void {
    this.#entries.set(entry.id, entry);
    this.#size += entry.size;
    if (entry.draft) this.#draftsChanged();
  }

  #release(entry: Entry): void {
    this.#entries.delete(entry.id);
    this.#size -= entry.size;
    if (this.#inFlight.delete(entry)) this.#inFlightSize -= entry.size;
    if (entry.draft) this.#draftsChanged();
  }

  #pump(): void {
    const { connection } = this.#link;
    while (connection && this.#inFlight.size < Math.min(this.#entries.size, maxInFlight.count) && this.#inFlightSize < maxInFlight.size) {
      const entry = this.#unsent.next().value!;
      let { envelope } = entry;
      const restsOnKey = entry.draft && (this.persistent || envelope.type !== "publish");
      entry.sentAt ??= Date.now();
      const [since, hours] = restsOnKey ? [entry.createdAt, maxAgeHours.key] : [entry.sentAt, maxAgeHours.number];
      if (entry.draft && Date.now() - since > hours * 3600_000) {
        this.#settle(entry, undefined, new AnnalError("expired", `the write is over ${hours} hours old, so sending it again might store it twice`));
        continue;
      }
      if (envelope.type === "publish") {
        envelope = { ...envelope, metadata: { ...envelope.metadata, producer_seq: (entry.producerSeq ??= ++this.#producerSeq) } };
      }
      this.#inFlight.add(entry);
      this.#inFlightSize += entry.size;
      connection.send(entry.id, envelope);
    }
  }

  #settle(entry: Entry, data: unknown, error: Error | undefined): void {
    if (entry.draft) {
      this.#saved?.remove(entry.id);
      this.#events.settled(entry.draft, data, error);
    }
    this.#release(entry);
    entry.settle(data, error);
    this.#moved.fire();
  }

  #draftsChanged(): void {
    this.#drafts = undefined;
    this.#events.changed();
  }
}

function toRestored(write: SavedWrite): Entry[] {
  try {
    return [{ ...write, size: serialize(write.envelope).size, draft: toDraft(write, true), settle() {} }];
  } catch {
    return []; // something else has damaged the item, and it must not hold up the others
  }
}
