import type { Feed } from "./feed.js";
import { toChannelEvent, type ChannelEvent } from "./message.js";

/** The events of a channel or pattern, each once and in order across reconnects. Leaving the loop closes it. */
export class Subscription implements AsyncIterableIterator<ChannelEvent> {
  readonly #feed: Feed;

  /** @internal */
  constructor(feed: Feed) {
    this.#feed = feed;
  }

  /** The position just after what has been read. Pass it as `after` to go on in another page or process. */
  get cursor(): string {
    return this.#feed.cursor;
  }

  /** Moves a durable cursor past a message and everything before it, and waits until that is on the server's disk. */
  ack(message: { id: string }): Promise<void> {
    return this.#feed.ack(message.id);
  }

  /** Ends the iteration. A durable cursor stays where it is. */
  close(): void {
    this.#feed.close();
  }

  async next(): Promise<IteratorResult<ChannelEvent, undefined>> {
    for (let envelope; (envelope = await this.#feed.next()); ) {
      const value = toChannelEvent(envelope);
      if (value) return { value };
    }
    return { done: true, value: undefined };
  }

  return(): Promise<IteratorResult<ChannelEvent, undefined>> {
    this.close();
    return Promise.resolve({ done: true, value: undefined });
  }

  [Symbol.asyncIterator](): this {
    return this;
  }
}
