import { useRef, useState } from "preact/hooks";
import { post } from "../api";
import { useAction } from "../hooks";
import { Problem } from "../ui/states";

const newKey = () => `console-${crypto.getRandomValues(new Uint32Array(4)).join("-")}`;

export function Composer({ channel, onPublish }: { channel: string; onPublish: () => void }) {
  const [body, setBody] = useState("");
  const [type, setType] = useState("text/plain");
  // A draft keeps its key until it is stored, so that sending it again after a lost answer stores it once.
  const draft = useRef({ content: "", key: "" });
  const action = useAction();
  const submit = (event: Event) => {
    event.preventDefault();
    if (!body) return;
    if (draft.current.content !== type + body) draft.current = { content: type + body, key: newKey() };
    action.run(async () => {
      await post(["channels", channel, "messages"], {}, { body, headers: { "Content-Type": type, "Idempotency-Key": draft.current.key } });
      draft.current = { content: "", key: "" };
      setBody((now) => (now.startsWith(body) ? now.slice(body.length) : now)); // keep what was typed meanwhile
      onPublish();
    });
  };
  return (
    <form class="composer" onSubmit={submit}>
      <Problem error={action.error} />
      <textarea
        aria-label="Message"
        placeholder="Publish a message"
        rows={Math.min(body.split("\n").length, 8)}
        value={body}
        onInput={(event) => setBody(event.currentTarget.value)}
        onKeyDown={(event) => event.key === "Enter" && !event.shiftKey && !event.isComposing && submit(event)}
      />
      <select aria-label="Payload" value={type} onChange={(event) => setType(event.currentTarget.value)}>
        <option value="text/plain">Text</option>
        <option value="application/json">JSON</option>
      </select>
      <button class="primary" disabled={action.busy || !body}>Publish</button>
    </form>
  );
}
