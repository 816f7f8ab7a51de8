import { get } from "../api";
import { reveal } from "../content";
import { ago, count } from "../format";
import { listRefresh, useLoad } from "../hooks";
import { channelLink, here, link, type Route } from "../router";
import { Filters, Header, Pager, Table } from "../ui/layout";
import { Await, Empty, serverFlag } from "../ui/states";
import { Text } from "../ui/text";

const pageSize = 100;

interface Connection {
  id: string;
  principal: string;
  door: string;
  address?: string;
  user_agent?: string;
  connected_at: number;
  subscriptions: number;
  channels: string[];
  serves: string[];
}

export function Connections({ query }: Route) {
  const offset = Number(query.offset) || 0;
  const asked = { principal: query.principal, offset, limit: pageSize };
  const loaded = useLoad((signal) => get<{ connections: Connection[]; total: number; has_more: boolean }>(["connections"], asked, signal), [asked], listRefresh);
  return (
    <div class="page">
      <Header title="Connections" detail={loaded.value && <span class="muted">{count(loaded.value.total)} open</span>} />
      <Filters fields={[{ name: "principal", label: "Principal" }]} />
      <div class="scroll">
        <Await loaded={loaded}>
          {({ connections, has_more }) => (
            <>
              {connections.length === 0 ? (
                <Empty icon="connections" title={query.principal ? "That principal is not connected" : "Nobody is connected"} command={`annal sub chat.general${serverFlag}`}>
                  Sockets and event streams are listed here while they are open.
                </Empty>
              ) : (
                <Table columns={["Principal", "Door", "Connected", "Address", "Subscribes to or serves", "Client"]}>
                  {connections.map((c, i) => (
                    <tr key={`${c.id} ${i}`}>
                      <td class="name"><a href={link(["log"], { principal: c.principal, kind: "all" })} title="Its records in the log" data-row><Text value={c.principal} /></a></td>
                      <td class="muted">{c.door}</td>
                      <td class="muted">{ago(c.connected_at)}</td>
                      <td><code>{c.address}</code></td>
                      <td class="wide wrap">
                        {c.serves.map((name) => <span key={name} class="badge tool">serves <Text value={name} /></span>)}
                        {c.channels.map((name) => <a key={name} class="tag" href={channelLink(name)}><Text value={name} /></a>)}
                        {c.subscriptions > c.channels.length && <span class="muted">and {count(c.subscriptions - c.channels.length)} more</span>}
                      </td>
                      <td class="name muted" title={reveal(c.user_agent ?? "")}><Text value={c.user_agent ?? ""} /></td>
                    </tr>
                  ))}
                </Table>
              )}
              <Pager links={{ Previous: offset > 0 && here({ offset: Math.max(offset - pageSize, 0) }), Next: has_more && here({ offset: offset + pageSize }) }} />
            </>
          )}
        </Await>
      </div>
    </div>
  );
}
