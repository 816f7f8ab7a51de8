import { Deferred } from "./async.js";
import { AnnalError, asError, badRequest, checkRange, hasReason } from "./errors.js";
import type { Message } from "./message.js";
import type { Outbox } from "./outbox.js";
import type { ToolResult } from "./run-event.js";
import { randomId, toPayload, wellFormed, type Fields, type Payload } from "./wire.js";

/** A worker's hold on one run, until its handler settles. */
export interface Job {
  /** The run's. */
  readonly id: string;
  /** Its `sender` is the requester. */
  readonly task: Message;
  /** Aborts if the run is cancelled, times out or is taken over, or if the worker stops. */
  readonly signal: AbortSignal;
  /** Adds text to the answer. It waits only while the outbox is backed up, and throws once `signal` has aborted. */
  write(text: string): Promise<void>;
  /** Asks the requester to run a tool, and waits for the result. */
  callTool(name: string, args?: unknown): Promise<ToolResult>;
  /** Adds to the run's token counts. */
  addUsage(inputTokens: number, outputTokens: number): void;
}

/** Returning completes the run, with any value as its result; a string is also appended to its text. Throwing fails it. */
export type JobHandler = (job: Job) => unknown;

/** In UTF-16 units. */
const maxChunk = 32 << 10;
const maxFailure = 4 << 10;

/** A job, with the parts that only its worker uses. Outputs are numbered, so the server drops those that are sent again. */
export class HeldJob implements Job {
  readonly id: string;
  readonly signal: AbortSignal;
  readonly #controller = new AbortController();
  readonly #aborted = new Deferred<never>();
  readonly #outbox: Outbox;
  readonly #calls = new Map<string, Deferred<ToolResult>>();
  #outputs: number;
  #usage: { input_tokens: number; output_tokens: number } | undefined;
  /** The first half of a character whose second has not been written. */
  #partial = "";
  /** The run has ended or is another's, so there is no end to send. */
  #lost = false;

  constructor(
    readonly task: Message,
    outputs: number,
    outbox: Outbox,
  ) {
    this.id = task.id;
    this.signal = this.#controller.signal;
    this.#outputs = outputs;
    this.#outbox = outbox;
  }

  async write(text: string): Promise<void> {
    if (typeof text !== "string") throw badRequest(`write takes a string, not ${typeof text}`);
    this.signal.throwIfAborted();
    // Every chunk is queued before the first await, so writes that do not wait for each other keep their order.
    for (let at = 0; at < text.length; at += maxChunk) {
      const chunk = this.#partial + text.slice(at, at + maxChunk);
      this.#partial = /[\ud800-\udbff]/.test(chunk.slice(-1)) ? chunk.slice(-1) : "";
      this.#sendChunk(chunk.slice(0, chunk.length - this.#partial.length));
    }
    await this.#outbox.room(this.signal);
  }

  async callTool(name: string, args: unknown = {}): Promise<ToolResult> {
    const id = `call_${randomId()}`;
    const result = new Deferred<ToolResult>();
    void this.#send("agent_tool_call", { kind: "Json", data: { id, name, arguments: args } });
    this.#calls.set(id, result);
    return Promise.race([result.promise, this.#aborted.promise]);
  }

  addUsage(inputTokens: number, outputTokens: number): void {
    this.#usage = {
      input_tokens: (this.#usage?.input_tokens ?? 0) + checkRange("inputTokens", inputTokens, 0, Number.MAX_SAFE_INTEGER),
      output_tokens: (this.#usage?.output_tokens ?? 0) + checkRange("outputTokens", outputTokens, 0, Number.MAX_SAFE_INTEGER),
    };
  }

  /** Sees the job through to the end of its run, however `work` leaves. */
  async run(work: () => unknown): Promise<void> {
    try {
      const result = toPayload(await work());
      this.#sendChunk(this.#partial);
      const completed = this.#send("agent_complete", result); // numbered too, so that a run cannot complete with a chunk missing
      this.abort(new AnnalError("run_ended", "the job's handler has returned", 409));
      const refusal = await completed;
      if (refusal) await this.#fail(refusal);
    } catch (thrown) {
      this.abort(asError(thrown));
      await this.#fail(this.signal.reason as Error);
    }
  }

  /** A result comes again with each reconnect. */
  receiveResult(result: ToolResult): void {
    this.#calls.get(result.id)?.resolve(result);
    this.#calls.delete(result.id);
  }

  abort(why: Error): void {
    this.#controller.abort(why);
    this.#aborted.reject(why);
  }

  lose(why: Error): void {
    this.#lost = true;
    this.abort(why);
  }

  #sendChunk(chunk: string): void {
    try {
      if (chunk) void this.#send("agent_chunk", { kind: "Text", data: wellFormed(chunk) });
    } catch (error) {
      this.abort(asError(error)); // the answer would have a hole
      throw error;
    }
  }

  /** Throws if the output cannot be queued, and otherwise gives its refusal, if any. */
  #send(type: string, payload: Payload): Promise<Error | undefined> {
    this.signal.throwIfAborted();
    const answered = new Deferred<Error | undefined>();
    const metadata: Fields = { index: this.#outputs + 1, usage: this.#usage };
    this.#outbox.add({ type, ref_id: this.id, payload, metadata }, false, (_, refusal) => {
      if (hasReason(refusal, "run_ended", "fenced", "not_found")) this.#lost = true;
      if (refusal) this.abort(refusal); // every later output would skip its number
      answered.resolve(refusal);
    });
    this.#outputs++;
    this.#usage = undefined;
    return answered.promise;
  }

  /** It has no number, so that it is taken even after an output was refused. */
  async #fail(why: Error): Promise<void> {
    if (this.#lost) return;
    const payload = toPayload(wellFormed(why.message.slice(0, maxFailure)));
    // If it is refused the run has ended, and if it is not heard the run will be interrupted.
    await this.#outbox.call({ type: "error", ref_id: this.id, payload, metadata: { usage: this.#usage } }).catch(() => {});
  }
}
