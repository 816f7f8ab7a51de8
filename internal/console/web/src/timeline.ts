import { asRefusal, type Refusal } from "./api";
import { clip, type Excerpt, excerpt, valueExcerpt } from "./content";
import { members, textOf } from "./json";
import { Observable } from "./store";
import { follow } from "./stream";
import type { Envelope } from "./types";

// A run may have a million records and 64 MiB. Past any of these, only its export has the rest.
const maxSteps = 500;
const maxChunks = 100_000;
const maxText = 500_000;
const maxPartLength = 8000;

/** `at` and `until` are milliseconds since the run's task. */
export type Step = { id: string; at: number; until: number; sender: string } & (
  | { kind: "prompt" | "header"; content: Excerpt }
  | { kind: "worker"; state: string; restart: boolean }
  | { kind: "text"; text: string; chunks: { at: number; end: number }[]; abandoned?: number }
  | { kind: "tool"; call: string; name: string; served: boolean; input: Excerpt; result?: { content: Excerpt; failed: boolean; sender: string } }
  | { kind: "end"; state: string; content?: Excerpt }
);

/** Folds a run's records, stored and live, into steps. */
export class Timeline extends Observable {
  steps: Step[] = [];
  status: "loading" | "live" | "reconnecting" | "ended" | "cut" = "loading";
  error?: Refusal;
  /** The time of the latest record. */
  length = 0;
  #start?: number;
  #chunks = 0;
  #text = 0;
  readonly #stop = new AbortController();

  constructor(readonly run: string) {
    super();
  }

  open(): void {
    follow(["runs", this.run, "events"], {}, this.#stop.signal, {
      connected: (is) => {
        this.status = is ? "live" : "reconnecting";
        this.changedSoon();
      },
      notice: (event) => {
        if (event === "reset") [this.steps, this.#chunks, this.#text] = [[], 0, 0];
      },
      message: (envelope) => {
        this.#add(envelope);
        if (this.steps.at(-1)?.kind === "end") this.#finish("ended");
        else if (this.steps.length >= maxSteps || this.#chunks >= maxChunks || this.#text >= maxText) this.#finish("cut");
        this.changedSoon();
      },
    }).catch((error: unknown) => {
      this.error = asRefusal(error);
      this.changed();
    });
  }

  close(): void {
    this.#stop.abort();
  }

  #finish(status: "ended" | "cut"): void {
    this.status = status;
    this.close();
  }

  #add({ id, type, timestamp, payload, metadata }: Envelope): void {
    const at = (this.length = timestamp - (this.#start ??= timestamp));
    const base = { id, at, until: at, sender: metadata.sender ?? "" };
    const data = members(payload.kind === "Json" ? payload.data : null);
    const state = typeof metadata.state === "string" ? metadata.state : "";
    const content = () => excerpt(payload, true, maxPartLength);
    const label = (value: unknown) => clip(textOf(value), 300);
    switch (type) {
      case "agent_task":
      case "request":
        this.steps.push({ ...base, kind: "prompt", content: content() });
        break;
      case "event":
        for (const step of this.steps) if (metadata.restart && step.kind === "text") step.abandoned ??= at;
        this.steps.push({ ...base, kind: "worker", state, restart: metadata.restart === true });
        break;
      case "agent_chunk":
      case "stream":
        if (payload.kind === "Text") this.#append(base, payload.data);
        else this.#append(base, typeof data.text === "string" ? data.text : payload.kind === "None" ? "" : `${excerpt(payload).text}\n`);
        break;
      case "agent_tool_call": {
        const input = valueExcerpt(data.arguments ?? {}, true, maxPartLength);
        this.steps.push({ ...base, kind: "tool", call: label(data.id), name: label(data.name), served: metadata.served === true, input });
        break;
      }
      case "agent_tool_result": {
        const step = this.steps.find((step) => step.kind === "tool" && !step.result && step.call === label(data.toolCallId));
        if (step?.kind !== "tool") break;
        step.result = { content: valueExcerpt(data.content ?? "", true, maxPartLength), failed: data.isError === true, sender: base.sender };
        step.until = at;
        break;
      }
      default: {
        const isAnswer = payload.kind === "Text" && state !== "";
        if (isAnswer && payload.data) this.#append(base, payload.data);
        if (!state) this.steps.push({ ...base, kind: "header", content: content() });
        else this.steps.push({ ...base, id: `${id}.end`, kind: "end", state, content: isAnswer || payload.kind === "None" ? undefined : content() });
      }
    }
  }

  #append(base: Pick<Step, "id" | "at" | "until" | "sender">, text: string): void {
    let step = this.steps.at(-1);
    if (step?.kind !== "text") this.steps.push((step = { ...base, kind: "text", text: "", chunks: [] }));
    step.text += clip(text, maxText - this.#text);
    step.until = base.at;
    step.chunks.push({ at: base.at, end: step.text.length });
    this.#chunks++;
    this.#text += text.length;
  }
}
