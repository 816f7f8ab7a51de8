// What reads take and give.
import { toMessage, type Message } from "./message.js";
import { count, text, type Envelope, type Fields } from "./wire.js";

export interface CallOptions {
  /** Stops waiting, and stops sending. A write that was already sent may still be stored. */
  signal?: AbortSignal | undefined;
}

/** With no position, the newest page. */
export interface HistoryOptions extends CallOptions {
  before?: string | undefined;
  after?: string | undefined;
  since?: Date | number | string | undefined;
  /** 1 to 1,000; 100 by default. */
  limit?: number | undefined;
}

export interface HistoryPage {
  /** Oldest first, each as it now stands. */
  messages: Message[];
  /** There are newer ones if `after` or `since` was given, and otherwise older ones. */
  hasMore: boolean;
  /** Part of the range has expired. */
  gap?: { firstSeq: number };
}

export interface Unread {
  channel: string;
  /** The last message read, or "" and 0. */
  readId: string;
  readSeq: number;
  unread: number;
}

export interface InboxOptions extends CallOptions {
  /** List every readable channel that matches, rather than those the user has taken part in. */
  pattern?: string | undefined;
  /** The last channel of the page before. */
  after?: string | undefined;
  limit?: number | undefined;
}

export interface InboxEntry extends Unread {
  lastMessage?: Message;
}

export interface InboxPage {
  /** In name order. */
  channels: InboxEntry[];
  hasMore: boolean;
}

export const toHistoryPage = ({ messages, has_more, gap }: Fields): HistoryPage => ({
  messages: (messages as Envelope[]).map(toMessage),
  hasMore: has_more === true,
  ...(gap ? { gap: { firstSeq: count((gap as Fields).first_seq) } } : {}),
});

export const toUnread = (data: Fields): Unread => ({
  channel: text(data.channel),
  readId: text(data.read_id),
  readSeq: count(data.read_seq),
  unread: count(data.unread),
});

export const toInboxPage = ({ channels, has_more }: Fields): InboxPage => ({
  channels: (channels as Fields[]).map((entry) => ({
    ...toUnread(entry),
    ...(entry.last_message ? { lastMessage: toMessage(entry.last_message as Envelope) } : {}),
  })),
  hasMore: has_more === true,
});
