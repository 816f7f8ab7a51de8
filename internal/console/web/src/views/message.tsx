import { useState } from "preact/hooks";
import { get, session } from "../api";
import { excerpt } from "../content";
import { fetchMessage, type Row } from "../feed";
import { useLoad } from "../hooks";
import { here, link } from "../router";
import type { LogPage } from "../types";
import { Drawer, Facts } from "../ui/layout";
import { Await, Badge } from "../ui/states";
import { Block, Id, PayloadSection, Text, Time, ValueBlock } from "../ui/text";

/** `row` is the message in the live list, if it is there; when that changes, so does this. */
export function MessageDrawer({ channel, id, row }: { channel: string; id: string; row?: Row }) {
  const admin = session.value?.me?.admin;
  const loaded = useLoad(async (signal) => ({ message: await fetchMessage(channel, id, signal) }), [channel, id, row?.change, row?.content.text]);
  return (
    <Drawer title="Message" close={here({ open: "" })}>
      <Await loaded={loaded}>
        {({ message }) => {
          if (!message) return <p class="note">This channel has no such message. It may have expired.</p>;
          const { seq, sender = "", edit_id, deleted, erased } = message.metadata;
          return (
            <>
              <Facts
                of={{
                  ID: <Id value={message.id} />,
                  Time: <Time value={message.timestamp} full />,
                  Sender: <Text value={sender} />,
                  Seq: seq,
                  Status: (erased || deleted || edit_id) && <Badge value={erased ? "erased" : deleted ? "deleted" : "edited"} />,
                  Run: row?.run && <a href={link(["runs", row.run])}>Open its timeline</a>,
                  Record: admin && <a href={link(["log"], { channel, open: message.id })}>Open in the log</a>,
                }}
              />
              <PayloadSection id={message.id} payload={message.payload} />
              {(edit_id || deleted) && (
                <section>
                  <h3>Edit history</h3>
                  {admin ? <Versions key={edit_id ?? id} channel={channel} id={message.id} /> : <p class="muted">Only an admin can see earlier versions.</p>}
                </section>
              )}
              <section><h3>Metadata</h3><ValueBlock value={message.metadata} /></section>
            </>
          );
        }}
      </Await>
    </Drawer>
  );
}

const verbs: Partial<Record<string, string>> = { publish: "Published", edit: "Edited", delete: "Deleted" };

function Versions({ channel, id }: { channel: string; id: string }) {
  const [after, setAfter] = useState<string>();
  const loaded = useLoad(async (signal) => {
    const page = await get<LogPage>(["channels", channel, "messages", id, "versions"], { after, limit: 20 }, signal);
    return { ...page, records: page.records.map(({ payload, ...record }) => ({ ...record, content: excerpt(payload, true, 4000) })) };
  }, [channel, id, after]);
  return (
    <Await loaded={loaded}>
      {({ records, has_more, next }) => (
        <ol class="history">
          {after && <li><button onClick={() => setAfter(undefined)}>First versions</button></li>}
          {records.map(({ id, kind, principal, timestamp, content, erased }) => (
            <li key={id}>
              <p><span><b>{verbs[kind] ?? kind}</b> by <Text value={principal} /></span><a href={link(["log"], { channel, open: id })}><Time value={timestamp} /></a></p>
              {erased ? <Badge value="erased" /> : kind !== "delete" && <Block content={content} />}
            </li>
          ))}
          {has_more && <li><button onClick={() => setAfter(next)}>Later versions</button></li>}
        </ol>
      )}
    </Await>
  );
}
