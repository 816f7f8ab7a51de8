import type { ComponentChildren } from "preact";
import { type Refusal, sentence } from "../api";
import { shellWord } from "../format";
import type { Loaded } from "../hooks";
import { Icon, type IconName } from "./icon";
import { Copy, Text } from "./text";

/** Commands talk to this address unless they are told another. */
const defaultServer = /^http:\/\/(127\.0\.0\.1|localhost):7741$/;
export const server = new URL("..", location.href).href.replace(/\/$/, "");
export const serverFlag = defaultServer.test(server) ? "" : ` --server ${shellWord(server, "URL")}`;

export function Command({ value }: { value: string }) {
  return <div class="command"><pre><Text value={value} /></pre><Copy value={value} /></div>;
}

export function Empty({ icon, title, command, children }: { icon: IconName; title: string; command?: string; children?: ComponentChildren }) {
  return (
    <div class="empty">
      <Icon name={icon} />
      <h2>{title}</h2>
      {children && <p>{children}</p>}
      {command && <Command value={command} />}
    </div>
  );
}

export function Problem({ error }: { error?: Refusal }) {
  if (!error) return null;
  return <div class="note bad" role="alert"><Icon name={error.status === 403 ? "lock" : "alert"} /><Text value={sentence(error.message)} /></div>;
}

/** Shows what was loaded, or why it is not there. What is stale stays while the page says that it is offline. */
export function Await<T>({ loaded: { value, error }, children }: { loaded: Loaded<T>; children: (value: T) => ComponentChildren }) {
  return (
    <>
      {(value === undefined || error?.status !== 0) && <Problem error={error} />}
      {value !== undefined ? children(value) : !error && <p class="loading">Loading…</p>}
    </>
  );
}

const tones: Partial<Record<string, string>> = {
  completed: "good", live: "good", running: "busy", failed: "bad", refusal: "bad", erased: "bad", erase: "bad", revoke: "bad",
  interrupted: "warn", reconnecting: "warn", waiting: "warn", deleted: "warn", delete: "warn", kick: "warn",
  publish: "good", task: "busy", tool_call: "tool", tool_result: "tool", transition: "busy", create: "busy",
};

/** One of the server's own words, in the colour of its meaning. */
export function Badge({ value, dot }: { value: string; dot?: boolean }) {
  return <span class={`badge ${tones[value] ?? ""} ${dot ? "dot" : ""}`}>{value}</span>;
}
