import { get } from "../api";
import { count, duration } from "../format";
import { listRefresh, useLoad } from "../hooks";
import { here, link, type Route } from "../router";
import type { Run } from "../types";
import { type Field, Filters, Header, Pager, Table } from "../ui/layout";
import { Await, Badge, Empty, serverFlag } from "../ui/states";
import { Text, Time } from "../ui/text";
import { RunView } from "./run";

const fields: Field[] = [
  { name: "agent", label: "Agent" },
  { name: "state", label: "State", options: [["", "Any"], "queued", "running", "completed", "failed", "cancelled", "interrupted"] },
  { name: "principal", label: "Principal" },
  { name: "tool", label: "Tool" },
  { name: "channel", label: "Channel" },
  { name: "parent", label: "Parent run" },
  { name: "since", label: "Since", hint: "2h or 14:30", time: true },
  { name: "until", label: "Until", hint: "Now", time: true },
];

export function Runs({ path: [id], query }: Route) {
  return id ? <RunView key={id} id={id} /> : <RunList query={query} />;
}

function RunList({ query }: Pick<Route, "query">) {
  const filter = Object.fromEntries(fields.map(({ name }) => [name, query[name]]));
  const asked = { ...filter, before: query.before, limit: 100 };
  const loaded = useLoad((signal) => get<{ runs: Run[]; has_more: boolean; next?: string }>(["runs"], asked, signal), [asked], listRefresh);
  return (
    <div class="page">
      <Header title="Runs" detail={<span class="muted">Agents' tasks and requests, newest first</span>} />
      <Filters fields={fields} />
      <div class="scroll">
        <Await loaded={loaded}>
          {({ runs, has_more, next }) => (
            <>
              {runs.length > 0 ? (
                <Table columns={["Started", "Agent or channel", "State", "Requester", "Tools", "First output#", "Duration#", "Tokens in / out#"]}>
                  {runs.map((run) => (
                    <tr key={run.id}>
                      <td class="muted"><Time value={run.created_at} /></td>
                      <td class="name"><a href={link(["runs", run.id])} data-row><Text value={run.agent ?? run.channel ?? ""} /></a></td>
                      <td><Badge value={run.state} dot /> <span class="muted">{run.reason !== run.state && run.reason}</span></td>
                      <td class="name"><Text value={run.requester} /></td>
                      <td class="wide">{run.tools?.slice(0, 8).map((tool) => <span key={tool} class="tag"><Text value={tool} /></span>)}</td>
                      <td class="number">{run.first_chunk_ms !== undefined && duration(run.first_chunk_ms)}</td>
                      <td class="number">{run.ended_at && duration(run.ended_at - run.created_at)}</td>
                      <td class="number">{run.input_tokens + run.output_tokens > 0 && `${count(run.input_tokens)} / ${count(run.output_tokens)}`}</td>
                    </tr>
                  ))}
                </Table>
              ) : Object.values(filter).some(Boolean) || has_more || query.before ? (
                <Empty icon="search" title="No runs match">{has_more ? "There are older runs to search." : "Names must match exactly."}</Empty>
              ) : (
                <Empty icon="runs" title="No runs yet" command={`annal ask helper 'Why is the sky blue?'${serverFlag}`}>
                  Each task given to an agent is recorded here, with its text and tool calls. A task waits until a worker or a configured agent takes it.
                </Empty>
              )}
              <Pager links={{ Newest: query.before && here({ before: "" }), Older: has_more && here({ before: next }) }} />
            </>
          )}
        </Await>
      </div>
    </div>
  );
}
