import type { Message } from "@annal-project/client";
import { useConnection, useRun } from "@annal-project/client/react";
import { Fragment, useEffect, useState, type Dispatch, type SetStateAction } from "react";
import { Row } from "./post.js";
import { client, report, user } from "./session.js";

/** The agent's message is empty while its run goes on, and is edited to hold the text when that ends. */
export function Answer({ message }: { message: Message }) {
  const { run, state, requester } = message.metadata as { run: string; state: string; requester: string };
  const [cuts, setCuts] = useState<number[]>([]);
  const running = state === "running";
  const stop = running && requester === user && <button onClick={() => void client.watch(run).cancel().catch(report("The agent was not stopped"))}>Stop</button>;
  const note = running || state === "completed" ? "scripted, not a model" : `scripted, ${state}`;
  return (
    <Row className="answer" sender="agent" time={message.timestamp} note={note} actions={stop}>
      <p className="text" aria-busy={running}>
        {running ? <Streaming runId={run} cuts={cuts} setCuts={setCuts} /> : <Marked text={message.text} cuts={cuts} />}
      </p>
    </Row>
  );
}

function Streaming({ runId, cuts, setCuts }: { runId: string; cuts: number[]; setCuts: Dispatch<SetStateAction<number[]>> }) {
  const { text } = useRun(client, runId);
  const down = useConnection(client).status === "reconnecting";
  useEffect(() => {
    if (down) setCuts((earlier) => [...earlier.filter((cut) => cut < text.length), text.length]);
  }, [down, text.length, setCuts]);
  return <Marked text={text} cuts={cuts} />;
}

/** Shows where this page lost the server, so that the seam can be inspected. */
function Marked({ text, cuts }: { text: string; cuts: number[] }) {
  return [0, ...cuts.filter((cut) => cut <= text.length)].map((from, n, starts) => (
    <Fragment key={n}>
      {n > 0 && <span className="cut" />}
      {text.slice(from, starts[n + 1])}
    </Fragment>
  ));
}
