import type { Client } from "./client.js";
import type { Message } from "./message.js";
import type { RunEvent, RunState, ToolCall, ToolResult } from "./run-event.js";
import { shared, View } from "./view.js";

export interface RunProgress {
  /** Undefined until the first event has come. */
  state?: RunState | undefined;
  task?: Message | undefined;
  /** The answer so far. */
  text: string;
  calls: readonly (ToolCall & { pending: boolean; result?: ToolResult })[];
  /** Why the run did not complete or, if `state` is not final, why the view has stopped. */
  error?: Error | undefined;
}

class RunView extends View<RunProgress> {
  readonly #client: Client;
  readonly #id: string;

  constructor(client: Client, id: string) {
    super({ text: "", calls: [] });
    this.#client = client;
    this.#id = id;
  }

  protected async follow(signal: AbortSignal): Promise<void> {
    for await (const event of this.#client.watch(this.#id, { signal })) this.update(signal, advance(this.getSnapshot(), event));
  }
}

function advance({ text, calls }: RunProgress, event: RunEvent): Partial<RunProgress> {
  switch (event.type) {
    case "task":
      return { state: "queued", task: event.message };
    case "state":
      return { state: event.state };
    case "restart":
      return { text: "", calls: [] };
    case "tool_call":
      return { calls: [...calls, { ...event.call, pending: event.pending }] };
    case "tool_result":
      return { calls: calls.map((call) => (call.id === event.result.id && !call.result ? { ...call, pending: false, result: event.result } : call)) };
    case "end":
      return { state: event.state, error: event.error, text: text + event.text, calls: calls.map((call) => ({ ...call, pending: false })) };
    default:
      return { text: text + event.text };
  }
}

/** The live state of a run. While it has a listener, it holds the client's one loop over that run. */
export const runView = (client: Client, runId: string): View<RunProgress> => shared(client, `run ${runId}`, () => new RunView(client, runId));
