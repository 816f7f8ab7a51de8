import { onAbort } from "./async.js";
import type { Client } from "./client.js";
import { asError, hasReason } from "./errors.js";
import type { InboxEntry } from "./pages.js";
import { shared, View } from "./view.js";

export interface InboxState {
  ready: boolean;
  /** The first 1,000 by name. */
  channels: readonly InboxEntry[];
  error?: Error | undefined;
}

/** The least time between two readings, however busy the channels are. */
const refreshInterval = 250;

class InboxView extends View<InboxState> {
  readonly #client: Client;
  readonly #pattern: string;

  constructor(client: Client, pattern: string) {
    super({ ready: false, channels: [] });
    this.#client = client;
    this.#pattern = pattern;
  }

  /** The server counts; the subscription only says when to ask it. */
  protected async follow(signal: AbortSignal): Promise<void> {
    let stale = false;
    let reading = false;
    const refresh = async () => {
      stale = true;
      if (reading) return;
      reading = true;
      try {
        while (stale) {
          stale = false;
          const { channels } = await this.#client.inbox({ pattern: this.#pattern, limit: 1000, signal });
          this.update(signal, { ready: true, channels, error: undefined });
          await new Promise((resolve) => setTimeout(resolve, refreshInterval));
        }
      } catch (error) {
        if (!hasReason(error, "closed")) this.update(signal, { error: asError(error) });
      }
      reading = false;
    };
    const subscription = await this.#client.subscribe(this.#pattern, { signal });
    signal.throwIfAborted();
    onAbort(signal, this.#client.on("read", () => void refresh()));
    onAbort(signal, this.#client.on("state", ({ status }) => status === "connected" && void refresh()));
    do void refresh();
    while (!(await subscription.next()).done);
  }
}

/** The unread count and last message of each readable channel that matches a pattern, such as "room.*". */
export const inboxView = (client: Client, pattern: string): View<InboxState> => shared(client, `inbox ${pattern}`, () => new InboxView(client, pattern));
