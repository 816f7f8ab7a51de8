import { asError, badRequest, closedError, hasReason } from "./errors.js";
import type { Feed } from "./feed.js";
import type { CallOptions } from "./pages.js";
import { toolContent, toRunEvent, type RunEvent, type ToolCall } from "./run-event.js";
import type { Session } from "./session.js";
import { action, randomId, runPrefix, wellFormed, type Envelope } from "./wire.js";

/** Its arguments come from the agent, so check them. What it returns or throws is the call's result. */
export type Tool = (args: unknown, call: ToolCall) => unknown;

export interface WatchOptions {
  /** Answers the pending calls of these tools while the run is being read. Other calls are left for `answer`. */
  tools?: Record<string, Tool> | undefined;
  /** Stops the reading with the signal's reason. The run goes on. */
  signal?: AbortSignal | undefined;
}

/**
 * A run. Each loop over it gets every event from the task to the end, once and in order across reconnects. Leaving the loop
 * does not cancel the run. A client can have one loop over a run at a time.
 */
export class Run implements AsyncIterable<RunEvent> {
  readonly id: string;
  readonly #session: Session;
  readonly #options: WatchOptions;
  /** The records of the calls that `tools` were given, so that a second loop does not run them again. */
  readonly #started = new Set<string>();

  /** @internal */
  constructor(session: Session, id: string, options: WatchOptions) {
    if (!/^[0-7][0-9A-HJKMNP-TV-Z]{25}$/i.test(id)) throw badRequest("a run's id must be a ULID");
    this.id = id.toUpperCase();
    this.#session = session;
    this.#options = options;
  }

  async *[Symbol.asyncIterator](): AsyncIterator<RunEvent> {
    const feed = this.#session.follow(runPrefix + this.id, { signal: this.#options.signal });
    const ahead: RunEvent[] = [];
    try {
      for (;;) {
        const event = ahead.shift() ?? (await read(feed));
        if (event.type === "tool_call" && event.pending) {
          event.pending = await this.#isPending(event.call, feed, ahead);
          if (event.pending) this.#runTool(event.call, event.message.id).catch((error: unknown) => feed.end(asError(error)));
        }
        if (event.type === "end") feed.close();
        yield event;
        if (event.type === "end") return;
      }
    } finally {
      feed.close();
    }
  }

  /** Reads the run to its end. Gives its whole text and what its worker returned, or throws why it did not complete. */
  async result(): Promise<{ text: string; data: unknown }> {
    let text = "";
    let data: unknown;
    for await (const event of this) {
      text = event.type === "restart" ? "" : text + event.text;
      if (event.type !== "end") continue;
      if (event.error) throw event.error;
      data = event.message.data;
    }
    return { text, data };
  }

  /** Gives a tool call its result, for the requester or an admin. A second result is refused as "not_pending". */
  async answer(callId: string, content: unknown, { isError = false, signal }: CallOptions & { isError?: boolean } = {}): Promise<void> {
    const payload = { kind: "Json", data: { toolCallId: callId, content: toolContent(content), isError } } as const;
    await this.#session.outbox.call({ type: "agent_tool_result", ref_id: this.id, payload, metadata: { idempotency_key: randomId() } }, { signal });
  }

  /** Ends the run, unless it has ended already. Its last event says which came first. */
  async cancel({ signal }: CallOptions = {}): Promise<void> {
    await this.#session.outbox.call(action("run.cancel", { run: this.id }), { signal });
  }

  /** A call may have been on its way for any length of time, so this reads on to where the server says that the run is now. */
  async #isPending(call: ToolCall, feed: Feed, ahead: RunEvent[]): Promise<boolean> {
    const settles = (later: RunEvent) => later.type === "end" || later.type === "restart" || (later.type === "tool_result" && later.result.id === call.id);
    if (ahead.some(settles)) return false;
    const newest = action("history", { channel: runPrefix + this.id, limit: 1 });
    const { messages } = await this.#session.outbox.call<{ messages: Envelope[] }>(newest, { signal: this.#options.signal });
    while (feed.cursor < (messages[0]?.id ?? "")) {
      const later = await read(feed);
      ahead.push(later);
      if (settles(later)) return false;
    }
    return true;
  }

  async #runTool(call: ToolCall, record: string): Promise<void> {
    const { tools = {} } = this.#options;
    if (!Object.hasOwn(tools, call.name) || this.#started.has(record)) return;
    this.#started.add(record);
    const answer = (content: unknown, isError: boolean) =>
      this.answer(call.id, content, { isError }).catch((error: unknown) => {
        if (!hasReason(error, "not_pending", "run_ended")) throw error;
      });
    try {
      await answer(await tools[call.name]!(call.arguments, call), false);
    } catch (error) {
      await answer(wellFormed(asError(error).message), true); // the tool failed, or its result could not be sent
    }
  }
}

async function read(feed: Feed): Promise<RunEvent> {
  const envelope = await feed.next();
  if (!envelope) throw closedError(); // a loop that just ended would pass for a whole answer
  return toRunEvent(envelope);
}
