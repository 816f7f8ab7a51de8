import type { Message } from "@annal-project/client";
import { useState, type ReactNode } from "react";
import { client, report, user } from "./session.js";

interface RowProps {
  className: string;
  sender: string;
  time: number;
  note?: string;
  actions?: ReactNode;
  children: ReactNode;
}

export function Row({ className, sender, time, note, actions, children }: RowProps) {
  return (
    <article className={className}>
      <span className="avatar" aria-hidden>
        {className === "answer" ? ">_" : [...sender].slice(-2).join("")}
      </span>
      <div className="byline">
        <b>{sender}</b>
        <time>{new Date(time).toLocaleTimeString([], { hour: "2-digit", minute: "2-digit" })}</time>
        {note && <span className="note">{note}</span>}
        <span className="actions">{actions}</span>
      </div>
      {children}
    </article>
  );
}

/** A person's message. React renders its content as text, whatever it holds. */
export function Post({ message }: { message: Message }) {
  const { id, channel, sender, text, kind, deleted } = message;
  const [editing, setEditing] = useState(false);

  function save(form: FormData) {
    client.edit(channel, id, form.get("text")).catch(report("The message was not edited"));
    setEditing(false);
  }

  const actions = sender === user && !deleted && (
    <>
      <button onClick={() => setEditing(!editing)}>{editing ? "Cancel" : "Edit"}</button>
      <button onClick={() => void client.delete(channel, id).catch(report("The message was not deleted"))}>Delete</button>
    </>
  );
  return (
    <Row className="post" sender={sender} time={message.timestamp} note={message.editId && !deleted ? "edited" : ""} actions={actions}>
      {deleted ? (
        <p className="text hint">This message was deleted.</p>
      ) : editing ? (
        <form action={save}>
          <input name="text" aria-label="New text" defaultValue={text} maxLength={4000} required autoFocus />
        </form>
      ) : (
        <p className="text">{kind === "Json" ? JSON.stringify(message.data) : kind === "Binary" ? "(binary data)" : text}</p>
      )}
    </Row>
  );
}
