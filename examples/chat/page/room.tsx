import { useChannel } from "@annal-project/client/react";
import { useEffect, useState, type SubmitEvent } from "react";
import { Answer } from "./answer.js";
import { Post, Row } from "./post.js";
import { client, notSent, report, user } from "./session.js";

export function Room({ name }: { name: string }) {
  const channel = `room.${name}`;
  const { ready, messages, pending, members, hasOlder, loadOlder, error } = useChannel(client, channel);
  const [text, setText] = useState("");
  const [agentReplies, setAgentReplies] = useState(true);

  const newest = messages.at(-1)?.id;
  useEffect(() => {
    if (newest) client.markRead(channel, newest).catch(report("The room was not marked as read"));
  }, [channel, newest]);

  // Both writes are in the outbox, and in localStorage, before this returns.
  function send(message: string, ask: boolean) {
    client.publish(channel, message).catch(notSent(message));
    if (ask) client.ask({ agent: "scripted", channel, input: message }).catch(report("The agent was not asked"));
  }

  function submit(event: SubmitEvent) {
    event.preventDefault();
    if (text.trim()) send(text, agentReplies);
    setText("");
  }

  return (
    <>
      <header>
        <h2># {name}</h2>
        <span className="members">Here: {[user, ...members.map(({ userId }) => userId || "someone").filter((id) => id !== user)].join(", ")}</span>
      </header>
      <div className="scroller">
        <div className="messages" role="log" aria-label="Messages">
          {error && <p className="problem">{error.message}</p>}
          {!ready && !error && <p className="hint">The history will appear when the server answers.</p>}
          {ready && messages.length + pending.length === 0 && (
            <div className="welcome">
              <h3>Try to lose a word</h3>
              <p>Ask the agent anything, and kill the server while it answers. Then start the server again.</p>
              <button className="primary" onClick={() => send("Count for me, please.", true)}>
                Ask the agent to count
              </button>
            </div>
          )}
          {hasOlder && (
            <button className="older" onClick={() => void loadOlder().catch(report("Older messages did not load"))}>
              Show older messages
            </button>
          )}
          {messages.map((message) =>
            message.sender.startsWith("_agent.") && !message.deleted ? <Answer key={message.id} message={message} /> : <Post key={message.id} message={message} />,
          )}
          {pending.map((draft) => (
            <Row key={draft.id} className="pending" sender={user} time={draft.createdAt} note="waiting to be sent">
              <p className="text">{draft.text}</p>
            </Row>
          ))}
        </div>
      </div>
      <form className="composer" onSubmit={submit}>
        <input aria-label="Message" placeholder="Message" value={text} onChange={(event) => setText(event.target.value)} maxLength={4000} autoFocus />
        <label>
          <input type="checkbox" checked={agentReplies} onChange={(event) => setAgentReplies(event.target.checked)} /> Agent replies
        </label>
        <button className="primary">Send</button>
      </form>
    </>
  );
}
