import { Deferred, maxDelay, Wakeup } from "./async.js";
import type { AnswerHandler } from "./connection.js";
import { AnnalError, badRequest, checkRange, hasReason } from "./errors.js";
import { HeldJob, type JobHandler } from "./job.js";
import type { Link } from "./link.js";
import type { Message } from "./message.js";
import type { Outbox } from "./outbox.js";
import { toRunEvent } from "./run-event.js";
import { action, count, fields, randomId, serialize, text, type Envelope, type Fields } from "./wire.js";

/** Give one of `agent` and `channel`. */
export interface WorkerOptions {
  /** Take this agent's tasks. */
  agent?: string | undefined;
  /** Answer this channel's requests. */
  channel?: string | undefined;
  /** How many jobs run at once: 100 by default and 10,000 at most. */
  concurrency?: number | undefined;
  /** Names the worker across processes: a new one with the same id ends the old one, and inherits its unfinished runs. */
  id?: string | undefined;
  /** Run inherited tasks again from the start. Without it they are failed, since they may have had effects. */
  restartResumed?: boolean | undefined;
}

export interface Worker {
  /** Resolves once the worker is stopped or its client closed, and rejects if it cannot go on. */
  readonly done: Promise<void>;
  /** Takes no more tasks, and waits for those in hand. After `drainTimeout` (10,000 ms) their signals abort. */
  stop(drainTimeout?: number): Promise<void>;
}

/** How long a worker that has run out of time has to report its jobs as failed. */
const failureTimeout = 1000;

const stopping = () => new AnnalError("closed", "the worker is stopping");

/** A client's workers, by agent or channel. One that has ended stays, to turn down a task that is on its way. */
export class Workers {
  readonly #link: Link;
  readonly #outbox: Outbox;
  readonly #byName = new Map<string, Registration>();
  /** By run, until its end is on the server's disk, so that a task that comes again after a reconnect is known. */
  readonly #jobs = new Map<string, HeldJob>();

  constructor(link: Link, outbox: Outbox) {
    this.#link = link;
    this.#outbox = outbox;
  }

  async start(options: WorkerOptions, handle: JobHandler): Promise<Worker> {
    const name = options.agent || options.channel;
    if (!name || (options.agent && options.channel)) throw badRequest("give a worker either an agent or a channel");
    if (this.#byName.get(name)?.ended === false) throw badRequest(`this client already has a worker for "${name}"`);
    const worker = new Registration(this.#link, this.#outbox, this.#jobs, { ...options }, handle);
    this.#byName.set(name, worker);
    worker.register();
    await worker.registered.promise;
    return { done: worker.done.promise, stop: (drainTimeout) => worker.stop(drainTimeout) };
  }

  reconnected(): void {
    for (const worker of this.#byName.values()) worker.register();
  }

  disconnected(): void {
    for (const worker of this.#byName.values()) worker.changed.fire();
  }

  unregistered(name: string, why: AnnalError): void {
    this.#byName.get(name)?.end(why);
  }

  end(why: AnnalError): void {
    for (const worker of this.#byName.values()) worker.end(why);
  }

  /** Passes on a task, a tool's result, or the end of a run by someone else. */
  receive(envelope: Envelope): void {
    const event = toRunEvent(envelope);
    const job = this.#jobs.get(envelope.ref_id ?? "");
    if (event.type === "task") this.#byName.get(envelope.channel || text(envelope.metadata.agent))?.accept(event.message);
    if (event.type === "tool_result") job?.receiveResult(event.result);
    if (event.type === "end") job?.lose(event.error ?? new AnnalError("run_ended", "the run has ended", 409));
  }
}

class Registration {
  readonly registered = new Deferred<void>();
  readonly done = new Deferred<void>();
  readonly changed = new Wakeup();
  ended = false;

  readonly #link: Link;
  readonly #outbox: Outbox;
  readonly #allJobs: Map<string, HeldJob>;
  readonly #options: WorkerOptions;
  readonly #handle: JobHandler;
  readonly #id: string;
  readonly #concurrency: number;
  readonly #jobs = new Set<HeldJob>();
  /** Handlers under way. The server frees a cancelled run's place before its handler has returned. */
  #running = 0;
  #draining = false;
  /** The server has sent its last task. */
  #unregistered = false;

  constructor(link: Link, outbox: Outbox, allJobs: Map<string, HeldJob>, options: WorkerOptions, handle: JobHandler) {
    serialize(action("register", { ...options }));
    this.#link = link;
    this.#outbox = outbox;
    this.#allJobs = allJobs;
    this.#options = options;
    this.#handle = handle;
    this.#id = options.id || randomId();
    this.#concurrency = checkRange("concurrency", options.concurrency ?? 100, 1, 10_000);
  }

  /** Needed on each connection, even while draining, to get the runs in hand back. */
  register(): void {
    const inHand = [...this.#jobs]; // taken now, since a new task may come ahead of the answer
    const name = this.#options.agent ? "agent.register" : "responder.register";
    this.#unregistered = false;
    this.#request(name, { worker_id: this.#id, concurrency: this.#draining ? 1 : this.#concurrency }, (answer, refusal) => {
      if (refusal) return this.end(refusal);
      const resumed = new Set(fields(answer.payload.data).resumed as string[]);
      for (const job of inHand) if (!resumed.has(job.id)) job.lose(new AnnalError("run_ended", "the run ended while the worker was away", 409));
      this.registered.resolve();
    });
    if (this.#draining) this.#unregister();
  }

  async stop(drainTimeout = 10_000): Promise<void> {
    checkRange("drainTimeout", drainTimeout, 0, maxDelay - failureTimeout);
    const abortJobs = setTimeout(() => this.#jobs.forEach((job) => job.abort(stopping())), drainTimeout);
    const giveUp = setTimeout(() => this.end(stopping()), drainTimeout + failureTimeout);
    this.#draining = true;
    this.#unregister();
    while (!this.ended && (this.#jobs.size > 0 || (!this.#unregistered && this.#link.connection))) await this.changed.next();
    clearTimeout(abortJobs);
    clearTimeout(giveUp);
    this.end(stopping());
  }

  end(why: AnnalError): void {
    this.ended = true;
    for (const job of this.#jobs) job.abort(why);
    this.registered.reject(why);
    if (hasReason(why, "closed")) this.done.resolve();
    else this.done.reject(why);
    this.changed.fire();
  }

  /** Starts a job, unless the task is one in hand that has come again. */
  accept(task: Message): void {
    if (this.#allJobs.has(task.id)) return;
    const outputs = count(task.metadata.outputs);
    const job = new HeldJob(task, outputs, this.#outbox);
    // No other process can have had a random id, so such a task was lost on its way here and has not begun.
    const inherited = task.metadata.resumed === true && (Boolean(this.#options.id) || outputs > 0);
    this.#allJobs.set(job.id, job);
    this.#jobs.add(job);
    void job
      .run(() => this.#work(job, inherited))
      .then(() => {
        this.#allJobs.delete(job.id);
        this.#jobs.delete(job);
        this.changed.fire();
      });
  }

  async #work(job: HeldJob, inherited: boolean): Promise<unknown> {
    await Promise.resolve(); // a handler does not run inside the reading of the socket
    if (inherited && !this.#options.restartResumed) throw new Error("the worker was restarted, and does not repeat a task that may have had effects");
    while (this.#running >= this.#concurrency && !this.ended && !job.signal.aborted) await this.changed.next();
    if (this.ended) throw stopping();
    job.signal.throwIfAborted();
    this.#running++;
    try {
      if (inherited) await this.#outbox.call(action("run.resume", { run: job.id, restart: true }));
      return await this.#handle(job);
    } finally {
      this.#running--;
      this.changed.fire();
    }
  }

  #unregister(): void {
    this.#request("unregister", {}, () => {
      this.#unregistered = true;
      this.changed.fire();
    });
  }

  #request(name: string, data: Fields, handle: AnswerHandler): void {
    const { agent, channel } = this.#options;
    if (!this.ended) this.#link.connection?.request(action(name, { ...(agent ? { agent } : { channel }), ...data }), handle);
  }
}
