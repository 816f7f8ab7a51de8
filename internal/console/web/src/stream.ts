// Server-sent events through fetch, because EventSource would need the token in its URL.
import { asRefusal, heed, type Path, Refusal, request } from "./api";
import { parseJSON } from "./json";
import type { Query } from "./router";
import type { Envelope } from "./types";

/** Three of the server's keep-alives, by default. */
const silenceLimit = 90_000;

export interface Follower {
  message(envelope: Envelope): void;
  notice?(event: "gap" | "reset"): void;
  connected(is: boolean): void;
}

export function sleep(ms: number): Promise<void> {
  return new Promise((resolve) => setTimeout(resolve, ms));
}

async function* events(body: ReadableStream<BufferSource>, alive: () => void): AsyncGenerator<Map<string, string>> {
  const reader = body.pipeThrough(new TextDecoderStream()).getReader();
  let event = new Map<string, string>();
  let partial = "";
  for (let read = await reader.read(); !read.done; read = await reader.read()) {
    alive();
    const lines = read.value.split("\n");
    lines[0] = partial + lines[0];
    partial = lines.pop() ?? "";
    for (const line of lines) {
      const colon = line.indexOf(": ");
      if (colon > 0) event.set(line.slice(0, colon), line.slice(colon + 2));
      if (line !== "") continue;
      yield event;
      event = new Map();
    }
  }
}

/**
 * Delivers a stream, resuming exactly after each break, until it is spent or `signal` aborts.
 * It rejects with a refusal that trying again would not mend. A hidden tab lets go of its
 * connection, since a browser has only six for all its tabs.
 */
export async function follow(path: Path, start: Query, signal: AbortSignal, follower: Follower): Promise<void> {
  let cursor: string | undefined;
  for (let failures = 0; !signal.aborted; await sleep(Math.min(250 * 2 ** failures++, 3000) * (0.5 + Math.random() / 2))) {
    if (document.hidden) continue;
    const attempt = new AbortController();
    const giveUp = () => attempt.abort();
    document.addEventListener("visibilitychange", giveUp, { signal: attempt.signal });
    let watchdog = setTimeout(giveUp, silenceLimit);
    const alive = () => {
      clearTimeout(watchdog);
      watchdog = setTimeout(giveUp, silenceLimit);
    };
    try {
      const response = await request(path, cursor ? { after: cursor } : start, { signal: AbortSignal.any([signal, attempt.signal]) });
      if (response.status === 204 || !response.body) return;
      follower.connected(true);
      for await (const event of events(response.body, alive)) {
        if (signal.aborted) return;
        const [name, data] = [event.get("event"), event.get("data")];
        if (name === "error") {
          const { code, reason, message } = parseJSON(data ?? "") as { code: number; reason: string; message: string };
          throw heed(new Refusal(code, reason, message));
        }
        [cursor, failures] = [event.get("id") ?? cursor, 0];
        if (name === "gap" || name === "reset") follower.notice?.(name);
        else if (!name && data) follower.message(parseJSON(data) as Envelope);
      }
    } catch (error) {
      if (!signal.aborted && !asRefusal(error).temporary) throw error;
    } finally {
      clearTimeout(watchdog);
      giveUp();
    }
    if (!signal.aborted) follower.connected(false);
  }
}
