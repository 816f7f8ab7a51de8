import { onAbort } from "./async.js";
import type { Client } from "./client.js";
import type { Draft } from "./draft.js";
import { applyChange, type Change, type ChannelEvent, type Member, type Message } from "./message.js";
import { shared, View } from "./view.js";

export interface ChannelState {
  /** The first page has come. */
  ready: boolean;
  /** Oldest first, each as it now stands. */
  messages: readonly Message[];
  /** This client's publishes that are not among `messages` yet. */
  pending: readonly Draft[];
  members: readonly Member[];
  hasOlder: boolean;
  /** Why the view has stopped. */
  error?: Error | undefined;
}

const pageSize = 50;
/** Beyond this, each new message pushes out the oldest, which `loadOlder` can fetch again. */
const maxMessages = 5000;

/** A channel as a chat shows it. */
export class ChannelView extends View<ChannelState> {
  readonly #client: Client;
  readonly #channel: string;
  #signal = AbortSignal.abort();
  /** Drafts that are stored but not yet delivered, with their seq. Without them a message would blink out in between. */
  readonly #stored = new Map<Draft, number>();
  #seq = 0;
  #draftsDue = false;
  /** The page being fetched, and the changes since it was asked for, which it may or may not show. */
  #loading: { done: Promise<void>; changes: Change[] } | undefined;

  /** @internal */
  constructor(client: Client, channel: string) {
    super({ ready: false, messages: [], pending: [], members: [], hasOlder: false });
    this.#client = client;
    this.#channel = channel;
  }

  /** Adds the page before the oldest message. */
  readonly loadOlder = (): Promise<void> => {
    const { messages, hasOlder } = this.getSnapshot();
    if (!hasOlder || !messages[0]) return Promise.resolve();
    const changes: Change[] = [];
    this.#loading ??= { changes, done: this.#loadBefore(messages[0].id, changes).finally(() => (this.#loading = undefined)) };
    return this.#loading.done;
  };

  protected async follow(signal: AbortSignal): Promise<void> {
    this.#signal = signal;
    this.#stored.clear();
    this.#seq = 0;
    onAbort(signal, this.#client.on("drafts", () => this.#showDraftsSoon()));
    onAbort(signal, this.#client.on("stored", (draft, { seq }) => this.#isOwn(draft) && this.#stored.set(draft, seq)));
    this.#show({});

    const { messages, hasMore } = await this.#client.history(this.#channel, { limit: pageSize, signal });
    signal.throwIfAborted();
    const newest = messages.at(-1);
    this.#seq = newest?.seq ?? 0;
    this.#show({ ready: true, messages, hasOlder: hasMore });
    const start = newest ? { after: newest.id } : { since: 0 };
    for await (const event of await this.#client.subscribe(this.#channel, { ...start, presence: true, signal })) {
      if (!signal.aborted) this.#show(this.#apply(event));
    }
  }

  async #loadBefore(before: string, changes: Change[]): Promise<void> {
    const signal = this.#signal;
    const page = await this.#client.history(this.#channel, { before, limit: pageSize });
    const { messages } = this.getSnapshot();
    if (messages[0]?.id !== before) return; // the page no longer joins on
    this.update(signal, { messages: [...page.messages.map((message) => changes.reduce(applyChange, message)), ...messages], hasOlder: page.hasMore });
  }

  #apply(event: ChannelEvent): Partial<ChannelState> {
    const { messages, members, hasOlder } = this.getSnapshot();
    if ("seq" in event) this.#seq = event.seq;
    switch (event.type) {
      case "message": {
        const full = messages.length >= maxMessages;
        return { messages: [...messages.slice(full ? 1 : 0), event], hasOlder: hasOlder || full };
      }
      case "edit":
      case "delete":
        this.#loading?.changes.push(event);
        return { messages: messages.map((message) => applyChange(message, event)) };
      case "join":
      case "leave": {
        const { connId, userId } = event;
        const others = members.filter((member) => (userId ? member.userId !== userId : member.connId !== connId));
        return { members: event.type === "join" ? [...others, { connId, userId }] : others };
      }
      case "presence_reset":
        return { members: [] };
      case "gap": // everything before it has expired
      case "reset":
        this.#seq = event.type === "gap" ? event.firstSeq - 1 : 0;
        if (event.type === "reset") this.#stored.clear();
        return { messages: [], hasOlder: false };
    }
  }

  #isOwn(draft: Draft): boolean {
    return draft.type === "publish" && draft.channel === this.#channel;
  }

  /** Once for a whole burst of writes or answers. */
  #showDraftsSoon(): void {
    if (this.#draftsDue) return;
    this.#draftsDue = true;
    queueMicrotask(() => {
      this.#draftsDue = false;
      this.#show({});
    });
  }

  #show(changes: Partial<ChannelState>): void {
    for (const [draft, seq] of this.#stored) if (seq <= this.#seq) this.#stored.delete(draft);
    const state = { ...this.getSnapshot(), ...changes };
    let pending = [...this.#stored.keys(), ...this.#client.drafts.filter((draft) => this.#isOwn(draft))];
    if (pending.length > 0) {
      const delivered = new Set(state.messages.map((message) => message.clientId));
      pending = pending.filter((draft) => !delivered.has(draft.id));
    }
    this.update(this.#signal, { ...changes, pending });
  }
}

/** The live state of a channel. While it has a listener, it holds the client's one subscription to that channel. */
export const channelView = (client: Client, channel: string): ChannelView => shared(client, `channel ${channel}`, () => new ChannelView(client, channel));
