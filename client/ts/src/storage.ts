import { AnnalError, asError } from "./errors.js";
import { fields, type Outgoing } from "./wire.js";

/** The part of `localStorage` that the outbox uses. */
export interface OutboxStorage {
  readonly length: number;
  key(index: number): string | null;
  getItem(key: string): string | null;
  setItem(key: string, value: string): void;
  removeItem(key: string): void;
}

export interface SavedWrite {
  id: string;
  createdAt: number;
  envelope: Outgoing;
}

interface Item extends SavedWrite {
  order: number;
  servers: string[];
}

/**
 * One principal's unanswered writes. Each is an item of its own that is never rewritten, so tabs need no lock. Each has an
 * idempotency key, so any number of tabs may send it.
 */
export class SavedWrites {
  readonly #storage: OutboxStorage;
  readonly #prefix: string;
  readonly #servers: string[];
  #order = 0;

  constructor(storage: OutboxStorage, principal: string, urls: string[]) {
    this.#storage = storage;
    this.#prefix = `annal.outbox.1/${encodeURIComponent(principal)}/`;
    this.#servers = urls.map((url) => url.split("?")[0]!);
  }

  /** Those meant for any of these servers, oldest first. An item that cannot be parsed is left alone. */
  load(): SavedWrite[] {
    let items: Item[];
    try {
      const keys = Array.from({ length: this.#storage.length }, (_, index) => this.#storage.key(index) ?? "");
      items = [...new Set(keys)].filter((key) => key.startsWith(this.#prefix)).flatMap((key) => this.#read(key) ?? []);
    } catch (cause) {
      throw new AnnalError("storage", `the saved writes cannot be read: ${asError(cause).message}`, 0, { cause });
    }
    items.sort((a, b) => a.order - b.order);
    this.#order = Math.max(this.#order, items.at(-1)?.order ?? 0);
    return items;
  }

  add(write: SavedWrite): void {
    this.#order = Math.max(this.#order + 1, write.createdAt * 1000); // rises even if the clock does not
    try {
      this.#storage.setItem(this.#prefix + write.id, JSON.stringify({ ...write, order: this.#order, servers: this.#servers } satisfies Item));
    } catch (cause) {
      throw new AnnalError("storage", `the message was not sent, because it could not be saved: ${asError(cause).message}`, 0, { cause });
    }
  }

  remove(id: string): void {
    try {
      this.#storage.removeItem(this.#prefix + id);
    } catch {
      // It will be sent again, and its key makes that harmless.
    }
  }

  #read(key: string): Item | undefined {
    const json = this.#storage.getItem(key) ?? "";
    try {
      const item = JSON.parse(json) as Item;
      const sound = key === this.#prefix + item.id && Number.isFinite(item.order + item.createdAt) && typeof fields(item.envelope).type === "string";
      return sound && item.servers.some((server) => this.#servers.includes(server)) ? item : undefined;
    } catch {
      return undefined;
    }
  }
}
