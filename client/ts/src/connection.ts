import type { Timer } from "./async.js";
import { AnnalError, asError } from "./errors.js";
import { socketClass, type Socket } from "./socket.js";
import { concat, decodeError, decodeFrames, encodeFrame, frameType, isRecord, type Envelope, type Outgoing } from "./wire.js";

/** Bounds a WebSocket message of several frames. A larger frame travels alone. */
const maxBatch = 128 << 10;

export type AnswerHandler = (answer: Envelope, refusal: AnnalError | undefined) => void;

export interface ConnectionEvents {
  /** Anything but the answer to a request. `size` is its length as JSON. */
  envelope(envelope: Envelope, size: number, refusal: AnnalError | undefined): void;
  /** Called once. */
  lost(cause: AnnalError): void;
}

/** One socket's worth of a client's life. What is sent in one step leaves as one WebSocket message. */
export class Connection {
  readonly #socket: Socket;
  readonly #events: ConnectionEvents;
  readonly #requests = new Map<string, { handle: AnswerHandler; ownsErrors: boolean }>();
  readonly #watchdog: Timer;
  #asked = 0;
  #open = false;
  #lost = false;
  #unsent: Uint8Array[] = [];
  #unsentLength = 0;
  #silentTicks = 0;
  #lastBuffered = 0;

  constructor(url: string, pingAfter: number, events: ConnectionEvents) {
    const socket = new (socketClass())(url);
    const { host } = new URL(url);
    this.#socket = socket;
    this.#events = events;
    this.#watchdog = setInterval(() => this.#checkLiveness(host, pingAfter), pingAfter / 3);
    socket.binaryType = "arraybuffer";
    socket.onopen = () => {
      this.#open = true;
      this.#flush();
    };
    socket.onmessage = ({ data }) => this.#read(data);
    socket.onerror = ({ message }) => {
      // A browser does not say why.
      const guess = this.#open ? "the connection was cut" : "it is out of reach, or does not allow this page's origin";
      this.drop(new AnnalError("network", `${host}: ${message || guess}`));
    };
    socket.onclose = ({ code, reason }) => this.drop(closeCause(host, code, reason));
  }

  /** Sends an envelope. The id goes first, so that the server can name it even in a message that is too large to read. */
  send(id: string, envelope: Outgoing): void {
    this.#queue(encodeFrame(frameType.json, JSON.stringify({ id, ...envelope })));
  }

  /**
   * Sends an envelope on this connection only: if that is lost first, `handle` is never called. Nor is it for an error that
   * ends the connection, unless `ownsErrors` is set.
   */
  request(envelope: Outgoing, handle?: AnswerHandler, ownsErrors = false): string {
    const id = `#${++this.#asked}`; // no id in the outbox has this sign
    if (handle) this.#requests.set(id, { handle, ownsErrors });
    this.send(id, envelope);
    return id;
  }

  drop(cause: AnnalError): void {
    if (this.#lost) return;
    this.#flush();
    this.#lost = true;
    clearInterval(this.#watchdog);
    this.#socket.close();
    this.#events.lost(cause);
  }

  #queue(frame: Uint8Array): void {
    if (this.#unsentLength + frame.length > maxBatch) this.#flush();
    if (this.#unsent.push(frame) === 1) queueMicrotask(() => this.#flush());
    this.#unsentLength += frame.length;
  }

  #flush(): void {
    if (!this.#open || this.#lost || this.#unsent.length === 0) return;
    this.#socket.send(concat(this.#unsent));
    this.#unsent = [];
    this.#unsentLength = 0;
  }

  /** Counts ticks rather than time, so that a page that was asleep pings before it gives up. */
  #checkLiveness(host: string, pingAfter: number): void {
    const buffered = this.#socket.bufferedAmount;
    if (buffered < this.#lastBuffered) this.#silentTicks = 0; // a slow upload is moving
    this.#lastBuffered = buffered;
    if (++this.#silentTicks === 3) this.#queue(encodeFrame(frameType.ping));
    if (this.#silentTicks === 6) this.drop(new AnnalError("network", `${host}: no answer to a ping within ${pingAfter} ms`));
  }

  #read(message: unknown): void {
    this.#silentTicks = 0;
    try {
      for (const { type, body } of decodeFrames(message)) {
        if (this.#lost) return;
        if (type === frameType.ping) this.#queue(encodeFrame(frameType.pong));
        if (type === frameType.json) this.#dispatch(JSON.parse(body) as Envelope, body.length);
      }
    } catch (cause) {
      this.drop(new AnnalError("network", `cannot read what the server sent: ${asError(cause).message}`, 0, { cause }));
    }
  }

  #dispatch(envelope: Envelope, size: number): void {
    if (isRecord(envelope)) return this.#events.envelope(envelope, size, undefined);
    const id = envelope.ref_id ?? "";
    const request = this.#requests.get(id);
    const refusal = envelope.type === "error" ? decodeError(envelope.payload.data) : undefined;
    if (refusal && !request?.ownsErrors && endsConnection(envelope, refusal)) return this.drop(refusal);
    if (!request) return this.#events.envelope(envelope, size, refusal);
    this.#requests.delete(id);
    request.handle(envelope, refusal);
  }
}

/** Whether an error, whichever message it answers, calls for a new connection. Sending everything again there is safe. */
function endsConnection(envelope: Envelope, { code, reason }: AnnalError): boolean {
  if (envelope.metadata.event === "unregistered") return code >= 500;
  const aboutNothing = !envelope.ref_id && !envelope.channel;
  return aboutNothing || code === 503 || ["unavailable", "outcome_unknown", "token_expired", "revoked", "kicked"].includes(reason);
}

function closeCause(host: string, code: number, reason: string): AnnalError {
  if (code === 1008) return new AnnalError("forbidden", reason.replace(/^refused: /, ""), 403);
  if (reason === "token_expired" || reason === "revoked") return new AnnalError(reason, "the credentials are no longer valid", 401);
  return new AnnalError("network", `${host}: the connection was closed: ${reason || "no reason given"} (${code})`);
}
