import { useState } from "preact/hooks";
import { get } from "../api";
import { excerpt, valueExcerpt } from "../content";
import { count } from "../format";
import { useLoad } from "../hooks";
import { channelLink, here, link, type Route } from "../router";
import type { LogPage, LogRecord } from "../types";
import { Icon } from "../ui/icon";
import { Drawer, Facts, type Field, Filters, Header, Pager, Table } from "../ui/layout";
import { Await, Badge, Empty, serverFlag } from "../ui/states";
import { Id, PayloadSection, Preview, Text, Time, ValueBlock } from "../ui/text";
import { Verification } from "./verify";

const kinds = `assign batch carry chunk compact connect create cursor delete disconnect duplicate edit end erase erased header kick ledger machine marker
  posted publish read recover refusal register reinstate retire revoke snapshot subscribe task tool_call tool_result transition trim unsubscribe`.split(/\s+/);

/** Left out unless they are asked for, since the console's own looking, and a cluster's bookkeeping, would fill the page. */
const routine = "read,subscribe,unsubscribe,batch";
/** A request examines a bounded stretch of the log. This many are tried before a page is shown empty. */
const maxStretches = 4;

const fields: Field[] = [
  { name: "principal", label: "Principal" },
  { name: "door", label: "Door", options: [["", "Any"], "mtw", "http", "rcp", "mist", "webwire", "mdp", "mcp", "server", "embedded"] },
  { name: "channel", label: "Channel", hint: "Name or pattern" },
  { name: "kind", label: "Kind", options: [["", "All but routine"], ["all", "All"], ...kinds] },
  { name: "since", label: "Since", hint: "2h or 14:30", time: true },
  { name: "until", label: "Until", hint: "Now", time: true },
];

/** Pages run from the newest record back, or with `since` from that time on. */
async function loadPage({ principal, door, channel, kind, since, until, from }: Route["query"], signal: AbortSignal) {
  const filter = { principal, door, channel, kind: kind === "all" ? "" : kind, except: kind ? "" : routine, limit: 100 };
  const end = until && (await get<LogPage>(["log"], { since: until, limit: 1 }, signal)).records[0]?.id;
  for (let stretch = 1; ; stretch++) {
    const range = since ? { ...(from ? { after: from } : { since }), before: end } : { before: from ?? end };
    const { records, has_more, next } = await get<LogPage>(["log"], { ...filter, ...range }, signal);
    from = next;
    if (records.length === 0 && has_more && stretch < maxStretches) continue;
    const rows = records.map(({ id, position, timestamp, kind, door, principal, channel, erased, payload, args }) => ({
      ...{ id, position, timestamp, kind, door, principal, channel, erased },
      content: payload.kind === "None" && args ? valueExcerpt(args, false, 300) : excerpt(payload, false, 300),
    }));
    return { rows: since ? rows : rows.reverse(), next: has_more && next };
  }
}

export function Log({ query }: Route) {
  const { open, ...asked } = query;
  const loaded = useLoad((signal) => loadPage(asked, signal), [asked]);
  const [verifying, setVerifying] = useState(false);
  const [first, further] = query.since ? ["Oldest", "Newer"] : ["Newest", "Older"];
  return (
    <div class="split">
      <div class="page">
        <Header title="Log" detail={<span class="muted">Who did what, {first.toLowerCase()} first</span>}>
          <button onClick={loaded.reload}>Refresh</button>
          <button aria-expanded={verifying} onClick={() => setVerifying(!verifying)}><Icon name="shield" />Verify the chain</button>
        </Header>
        {verifying && <Verification />}
        <Filters fields={fields} />
        <div class="scroll">
          <Await loaded={loaded}>
            {({ rows, next }) => (
              <>
                {rows.length > 0 ? (
                  <Table columns={["Position#", "Time", "Kind", "Principal", "Door", "Channel", "Content"]}>
                    {rows.map((row) => (
                      <tr key={row.id} aria-current={row.id === open}>
                        <td class="number"><a href={here({ open: row.id })} data-row>{count(row.position)}</a></td>
                        <td class="muted"><Time value={row.timestamp} precise /></td>
                        <td><Badge value={row.kind} /></td>
                        <td class="name"><Text value={row.principal} /></td>
                        <td class="muted">{row.door}</td>
                        <td class="name"><Text value={row.channel ?? ""} /></td>
                        <td class="wide">{row.erased ? <Badge value="erased" /> : <Preview content={row.content} />}</td>
                      </tr>
                    ))}
                  </Table>
                ) : Object.values(asked).some(Boolean) || next ? (
                  <Empty icon="search" title="No records match">{next ? "Only a stretch of the log was searched; there is more." : "Names must match exactly."}</Empty>
                ) : (
                  <Empty icon="log" title="Nothing has been written yet" command={`annal pub chat.general 'hello'${serverFlag}`}>Every message, connection and refusal becomes a record here.</Empty>
                )}
                <Pager links={{ [first]: query.from && here({ from: "" }), [further]: next && here({ from: next }) }} />
              </>
            )}
          </Await>
        </div>
      </div>
      {open && <RecordDrawer id={open} />}
    </div>
  );
}

function RecordDrawer({ id }: { id: string }) {
  const loaded = useLoad((signal) => get<LogRecord>(["log", id], {}, signal), [id]);
  return (
    <Drawer title="Record" close={here({ open: "" })}>
      <Await loaded={loaded}>
        {({ id, position, timestamp, kind, principal, door, source, channel, seq, erased, payload, metadata, args }) => (
          <>
            <Facts
              of={{
                ID: <Id value={id} />,
                Position: count(position),
                Time: <Time value={timestamp} full />,
                Kind: <Badge value={kind} />,
                Principal: <a href={link(["log"], { principal })}><Text value={principal} /></a>,
                Door: door,
                Source: source && <code><Text value={source} /></code>,
                Channel: channel && <a href={channelLink(channel, { open: typeof args?.target_id === "string" ? args.target_id : seq && id })}><Text value={channel} /></a>,
                Seq: seq,
                Content: erased && <Badge value="erased" />,
              }}
            />
            <PayloadSection id={id} payload={payload} />
            {metadata !== undefined && <section><h3>Metadata</h3><ValueBlock value={metadata} /></section>}
            {args && <section><h3>Arguments</h3><ValueBlock value={args} /></section>}
          </>
        )}
      </Await>
    </Drawer>
  );
}
