import { get, session } from "../api";
import { clip } from "../content";
import { ago, plural } from "../format";
import { listRefresh, useLoad } from "../hooks";
import { textOf } from "../json";
import { here, link, type Route } from "../router";
import { Drawer, Facts, Header, Pager, Table } from "../ui/layout";
import { Await, Empty, server } from "../ui/states";
import { Text, Time, ValueBlock } from "../ui/text";

interface Entry {
  type: string;
  path: string;
  method?: unknown;
  description?: unknown;
}

interface Connected {
  client: { id: string; name: string; description?: string; version?: string; platform?: string; paths: Entry[] };
  mode: string;
  secure: boolean;
  connected_at: number;
  last_seen_at: number;
}

const example = `import { createMdpClient } from "@modeldriveprotocol/client/node";

const client = createMdpClient({
  serverUrl: "${server.replace(/^http/, "ws")}/mdp",
  client: { id: "clock", name: "Clock" },
});
client.expose("/now", { method: "GET" }, () => new Date());
await client.connect();
client.register();`;

const verbOf = ({ type, method }: Entry) => (type === "endpoint" ? textOf(method) : type);
const keyOf = (entry: Entry) => `${verbOf(entry)} ${entry.path}`;

export function Clients({ path: [id], query: { after, open } }: Route) {
  const list = useLoad((signal) => get<{ clients: Connected[]; has_more: boolean }>(["mdp", "clients"], { after }, signal), [after], listRefresh);
  const clients = list.value?.clients;
  const chosen = id ? clients?.find(({ client }) => client.id === id) : clients?.[0];
  if (clients?.length === 0 && !after && !id) {
    return (
      <Empty icon="mdp" title="No MDP clients are connected" command={example}>
        A program that connects with the Model Drive Protocol offers paths that an AI host can call. Those that you may call are listed here.
      </Empty>
    );
  }
  const entry = chosen?.client.paths.find((entry) => keyOf(entry) === open);
  return (
    <div class="split" data-chosen={id !== undefined}>
      <nav class="list" aria-label="MDP clients">
        <h2>Connected clients</h2>
        <div class="scroll">
          <Await loaded={list}>
            {({ clients, has_more }) => (
              <>
                {clients.map(({ client }) => (
                  <a key={client.id} class="item" href={link(["mdp", client.id], { after })} aria-current={client === chosen?.client} data-row>
                    <span class="name"><Text value={client.id} /></span>
                    <small>{plural(client.paths.length, "path")}</small>
                  </a>
                ))}
                <Pager links={{ First: after && link(["mdp"]), Next: has_more && link(["mdp"], { after: clients.at(-1)?.client.id }) }} />
              </>
            )}
          </Await>
        </div>
      </nav>
      <div class="page">
        {chosen ? <Client {...chosen} after={after} open={open} /> : clients && id && (
          <Empty icon="mdp" title="This client is not connected">Its <a href={link(["runs"], { channel: `mdp.${id}` })}>earlier calls</a> are among the runs.</Empty>
        )}
      </div>
      {entry && <Drawer title={<Text value={keyOf(entry)} />} close={here({ open: "" })}><section><h3>As the client describes it</h3><ValueBlock value={entry} /></section></Drawer>}
    </div>
  );
}

function Client({ client, mode, secure, connected_at, last_seen_at, after, open }: Connected & { after?: string; open?: string }) {
  const short = (text?: string) => text && <Text value={clip(text, 300)} />;
  return (
    <>
      <Header title={short(client.name || client.id)} back={["MDP clients", link(["mdp"])]} detail={<span class="muted">{short(client.description)}</span>}>
        {session.value?.me?.admin && <a class="button" href={link(["channels", "_mdp.clients"])}>Registrations</a>}
        <a class="button" href={link(["runs"], { channel: `mdp.${client.id}` })}>Calls</a>
      </Header>
      <div class="scroll padded">
        <Facts
          class="card summary"
          of={{
            ID: short(client.id),
            Version: short(client.version),
            Platform: short(client.platform),
            Transport: `${mode === "ws" ? "WebSocket" : "HTTP loop"}${secure ? " over TLS" : ""}`,
            Connected: <Time value={connected_at} />,
            "Last seen": ago(Math.max(last_seen_at, connected_at)),
          }}
        />
        <section class="card">
          <header><h2>{plural(client.paths.length, "path")}</h2></header>
          <Table columns={["Method", "Path", "Description"]}>
            {client.paths.map((entry) => (
              <tr key={keyOf(entry)} aria-current={keyOf(entry) === open}>
                <td><span class={`badge ${entry.type !== "endpoint" ? "tool" : entry.method === "GET" ? "good" : "busy"}`}><Text value={verbOf(entry)} /></span></td>
                <td class="name"><a href={link(["mdp", client.id], { after, open: keyOf(entry) })} data-row><code><Text value={entry.path} /></code></a></td>
                <td class="wide muted">{short(textOf(entry.description))}</td>
              </tr>
            ))}
          </Table>
        </section>
      </div>
    </>
  );
}
