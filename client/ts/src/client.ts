import type { Draft } from "./draft.js";
import { badRequest, closedError } from "./errors.js";
import { wireTime, type SubscribeOptions } from "./feed.js";
import type { JobHandler } from "./job.js";
import { toMember, type Member, type Receipt } from "./message.js";
import { toHistoryPage, toInboxPage, toUnread } from "./pages.js";
import type { CallOptions, HistoryOptions, HistoryPage, InboxOptions, InboxPage, Unread } from "./pages.js";
import { Run, type WatchOptions } from "./run.js";
import { Session, type ClientEvents, type ClientOptions, type ClientState } from "./session.js";
import { Subscription } from "./subscription.js";
import { action, randomId, toPayload, type Fields, type Outgoing } from "./wire.js";
import type { Worker, WorkerOptions } from "./workers.js";

export interface WriteOptions extends CallOptions {
  /** Makes the write safe to repeat from anywhere, for 24 hours: a repeat stores nothing and gets the first receipt. */
  idempotencyKey?: string | undefined;
}

export interface PublishOptions extends WriteOptions {
  metadata?: Record<string, unknown> | undefined;
  /** Store it only if this is the `seq` of the channel's last record, or 0 for a new channel. */
  expectedSeq?: number | undefined;
}

export interface BatchMessage extends Pick<PublishOptions, "metadata" | "expectedSeq"> {
  channel: string;
  data?: unknown;
}

export interface Task extends WriteOptions, WatchOptions {
  agent?: string | undefined;
  /** A chat to tie the run to or, without `agent`, the channel whose responder is asked. */
  channel?: string | undefined;
  input?: unknown;
  /** For the worker. */
  metadata?: Record<string, unknown> | undefined;
  /** The id of the run that this one is part of. */
  parent?: string | undefined;
  /** Limits the whole run, in milliseconds. */
  timeout?: number | undefined;
  /** Stops the asking, and later the reading. It does not cancel the run. */
  signal?: AbortSignal | undefined;
}

/**
 * A connection to an Annal server, or to any one of a cluster's. It reconnects until it is closed or refused, and calls wait
 * meanwhile. A string is sent as Text, bytes as Binary, undefined as None, and anything else as Json.
 */
export class Client {
  readonly #session: Session;

  /** Starts connecting, and keeps trying. An address is host:port, or an http, https, ws or wss URL. */
  constructor(servers: string | readonly string[], options: ClientOptions = {}) {
    this.#session = new Session([servers].flat(), options);
  }

  /** The same object until the next "state" event. */
  get state(): ClientState {
    return this.#session.state;
  }

  /** The writes not yet answered, oldest first. The same array until the next "drafts" event. */
  get drafts(): readonly Draft[] {
    return this.#session.outbox.drafts;
  }

  /** Listens until the function returned is called. */
  on<Name extends keyof ClientEvents>(name: Name, listener: (...args: ClientEvents[Name]) => void): () => void {
    return this.#session.events.on(name, listener);
  }

  /** Stores a message once, after this client's earlier writes, and waits until it is on the server's disk. */
  async publish(channel: string, data: unknown, options: PublishOptions = {}): Promise<Receipt> {
    // A producer's number ends with its client, so what may outlive the client needs a key.
    const key = options.idempotencyKey || (this.#session.outbox.persistent ? randomId() : undefined);
    const metadata = withOptions(options.metadata, { idempotency_key: key, expected_seq: options.expectedSeq, producer_seq: undefined });
    return this.#write({ type: "publish", channel, payload: toPayload(data), metadata }, options);
  }

  /** Stores 1 to 1,000 messages together or not at all. */
  async publishBatch(batch: readonly BatchMessage[], options: WriteOptions = {}): Promise<Receipt[]> {
    const messages = batch.map(({ channel, data, metadata, expectedSeq }) => ({ channel, payload: toPayload(data), metadata, expected_seq: expectedSeq }));
    return (await this.#write<{ receipts: Receipt[] }>(keyedAction("batch", { messages }, options), options)).receipts;
  }

  /** Replaces a message's content, for its author or an admin. The receipt is that of the edit's own record. */
  async edit(channel: string, id: string, data: unknown, options: PublishOptions = {}): Promise<Receipt> {
    const edit = { channel, id, payload: toPayload(data), metadata: options.metadata, expected_seq: options.expectedSeq };
    return this.#write(keyedAction("edit", edit, options), options);
  }

  /** Withholds a message from readers. The audit log keeps it. */
  delete(channel: string, id: string, options: Omit<PublishOptions, "metadata"> = {}): Promise<Receipt> {
    return this.#write(keyedAction("delete", { channel, id, expected_seq: options.expectedSeq }, options), options);
  }

  /** Waits until every earlier call has been answered, whether or not it was refused. */
  flush(): Promise<void> {
    return this.#session.outbox.flush();
  }

  /** Follows a channel, or a pattern such as "chat.*", once at a time. When this resolves, no later message can be missed. */
  async subscribe(channelOrPattern: string, options: SubscribeOptions = {}): Promise<Subscription> {
    const feed = this.#session.follow(channelOrPattern, options);
    await feed.opened.promise;
    return new Subscription(feed);
  }

  async history(channel: string, { before, after, since, limit, signal }: HistoryOptions = {}): Promise<HistoryPage> {
    return toHistoryPage(await this.#act("history", { channel, before, after, since: wireTime(since), limit }, signal));
  }

  async presence(channel: string, { signal }: CallOptions = {}): Promise<Member[]> {
    return ((await this.#act("presence", { channel }, signal)).members as Fields[]).map(toMember);
  }

  /** Marks a channel read up to a message, or else up to its newest. A marker never moves back. */
  async markRead(channel: string, id?: string, { signal }: CallOptions = {}): Promise<Unread> {
    const unread = toUnread(await this.#act("mark_read", { channel, id }, signal));
    this.#session.events.emit("read", unread);
    return unread;
  }

  async unread(channel: string, { signal }: CallOptions = {}): Promise<Unread> {
    return toUnread(await this.#act("unread", { channel }, signal));
  }

  /** Lists the user's channels, each with its unread count and last message. */
  async inbox({ pattern, after, limit, signal }: InboxOptions = {}): Promise<InboxPage> {
    return toInboxPage(await this.#act("inbox", { pattern, after, limit }, signal));
  }

  /** Forgets the read marker, which takes the channel out of the inbox. */
  async leave(channel: string, { signal }: CallOptions = {}): Promise<void> {
    await this.#act("leave", { channel }, signal);
  }

  /** Starts a run, once, and resolves when its task is on the server's disk. */
  async ask(task: Task): Promise<Run> {
    const { agent, channel, parent, timeout } = task;
    if (!agent && !channel) throw badRequest("a task needs an agent, or the channel of a responder");
    // It is detached because only a subscription can resume.
    const metadata = withOptions(task.metadata, { agent, parent, timeout, idempotency_key: task.idempotencyKey || randomId(), detach: true });
    const envelope = { type: agent ? "agent_task" : "request", channel, payload: toPayload(task.input), metadata };
    return this.watch((await this.#write<{ run: string }>(envelope, task)).run, task);
  }

  /** Rejoins a run by its id, whether or not it has ended. */
  watch(runId: string, options: WatchOptions = {}): Run {
    return new Run(this.#session, runId, options);
  }

  /** Registers a worker, which calls `handle` for each task. A client can have one for each name. */
  async work(options: WorkerOptions, handle: JobHandler): Promise<Worker> {
    this.#session.checkOpen();
    return this.#session.workers.start(options, handle);
  }

  /** Ends the client at once. Unanswered calls fail with the reason "closed", so `flush` first to wait for them. */
  close(): void {
    this.#session.end(closedError());
  }

  #write<T>(envelope: Outgoing, { signal }: CallOptions): Promise<T> {
    return this.#session.outbox.call(envelope, { signal, isDraft: true });
  }

  #act(name: string, data: Fields, signal: AbortSignal | undefined): Promise<Fields> {
    return this.#session.outbox.call(action(name, data), { signal });
  }
}

/** Like `new Client`, but waits for the first connection, and fails once each address has failed. */
export async function connect(servers: string | readonly string[], options: ClientOptions = {}): Promise<Client> {
  const client = new Client(servers, options);
  let attemptsLeft = [servers].flat().length;
  return new Promise((resolve, reject) => {
    const stop = client.on("state", ({ status, error }) => {
      if (status === "reconnecting" && --attemptsLeft > 0) return;
      stop();
      if (!error) return resolve(client);
      client.close();
      reject(error);
    });
  });
}

const keyedAction = (name: string, data: Fields, { idempotencyKey }: WriteOptions) => action(name, { ...data, idempotency_key: idempotencyKey || randomId() });

/** Adds the client's own keys to a caller's metadata. */
function withOptions(metadata: Fields = {}, own: Fields): Fields {
  if (typeof metadata !== "object" || metadata === null || Array.isArray(metadata)) throw badRequest("metadata must be an object");
  const taken = Object.keys(own).find((key) => key in metadata);
  if (taken) throw badRequest(`metadata cannot have the key "${taken}", which the client sets`);
  return { ...metadata, ...own };
}
