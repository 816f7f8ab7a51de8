import { useState } from "preact/hooks";
import { get } from "../api";
import { ago, count, plural } from "../format";
import { listRefresh, useLoad } from "../hooks";
import { go, here, link, type Route } from "../router";
import type { Definition } from "../types";
import { Diagram } from "../ui/diagram";
import { Header, Pager, Table } from "../ui/layout";
import { Await, Empty } from "../ui/states";
import { Text, Time, ValueBlock } from "../ui/text";
import { InstanceDrawer } from "./instance";

const pageSize = 100;
const maxListed = 300;

const example = `exec 3<>/dev/tcp/127.0.0.1/7401; cat >&3 <<'END'; cat <&3
{"type":"request","id":"1","op":"PUT_MACHINE","params":{"machine":"door","version":1,"definition":{"states":["shut","open"],"initial":"shut","transitions":[{"from":"shut","event":"OPEN","to":"open"}]}}}
{"type":"request","id":"2","op":"BYE"}
END`;

interface Instances {
  instances: { id: string; state: string; created_at: number; updated_at: number }[];
  total: number;
  has_more: boolean;
}

export function Machines({ path: [name, version], query }: Route) {
  const list = useLoad((signal) => get<{ machines: { machine: string; versions: number[] }[] }>(["machines"], {}, signal), [], listRefresh);
  const [typed, setTyped] = useState("");
  const machines = list.value?.machines;
  const chosen = name ?? machines?.[0]?.machine;
  const versions = machines?.find(({ machine }) => machine === chosen)?.versions ?? [];
  if (machines?.length === 0 && !name) {
    return (
      <Empty icon="machines" title="No state machines yet" command={example}>
        Machines are defined over RCP, and drawn here with their instances. On an open server with the default port, try this in bash:
      </Empty>
    );
  }
  return (
    <div class="split" data-chosen={name !== undefined}>
      <nav class="list" aria-label="Machines">
        <div role="search"><input aria-label="Find a machine" placeholder="Find a machine" value={typed} onInput={(event) => setTyped(event.currentTarget.value)} /></div>
        <div class="scroll">
          <Await loaded={list}>
            {({ machines }) => {
              const found = machines.filter(({ machine }) => machine.toLowerCase().includes(typed.toLowerCase()));
              return (
                <>
                  {found.slice(0, maxListed).map(({ machine, versions }) => (
                    <a key={machine} class="item" href={link(["machines", machine])} aria-current={machine === chosen} data-row>
                      <span class="name"><Text value={machine} /></span>
                      <small>{plural(versions.length, "version")}</small>
                    </a>
                  ))}
                  {found.length > maxListed && <p class="note">{count(found.length - maxListed)} more; type to find one.</p>}
                </>
              );
            }}
          </Await>
        </div>
      </nav>
      {chosen && machines && <Machine key={chosen} name={chosen} version={version ?? String(versions.at(-1) ?? 1)} versions={versions} query={query} />}
    </div>
  );
}

function Machine({ name, version, versions, query }: { name: string; version: string; versions: number[]; query: Route["query"] }) {
  const { state, open } = query;
  const offset = Number(query.offset) || 0;
  const machine = useLoad((signal) => get<{ definition: Definition }>(["machines", name, version], {}, signal), [name, version]);
  const counts = useLoad((signal) => get<{ states: Record<string, number> }>(["machines", name, version, "states"], {}, signal), [name, version], listRefresh);
  const asked = { machine: name, version, state, offset, limit: pageSize };
  const instances = useLoad((signal) => get<Instances>(["instances"], asked, signal), [asked], listRefresh);
  const [trail, setTrail] = useState<string[]>([]);
  // Links name the machine and version even where the address left them to the default.
  const within = (changes: Record<string, string | number>) => link(["machines", name, version], { ...query, ...changes });
  return (
    <>
      <div class="page">
        <Header title={<Text value={name} />} back={["Machines", link(["machines"])]}>
          <a class="button" href={link(["channels", `_machine.${name}`])}>Watch live</a>
          <select aria-label="Version" value={version} onChange={(event) => go(link(["machines", name, event.currentTarget.value]))}>
            {versions.map((number) => <option key={number} value={number}>Version {number}</option>)}
          </select>
        </Header>
        <div class="scroll padded">
          <Await loaded={machine}>
            {({ definition }) => (
              <>
                <section class="card">
                  <Diagram definition={definition} counts={new Map(Object.entries(counts.value?.states ?? {}))} chosen={state} trail={trail} linkTo={(state) => within({ state, offset: "" })} />
                  <details><summary>Definition</summary><ValueBlock value={definition} /></details>
                </section>
                <section class="card">
                  <header>
                    <h2>{instances.value ? plural(instances.value.total, "instance") : "Instances"}{state && <> in <Text value={state} /></>}</h2>
                    {state ? <a href={here({ state: "", offset: "" })}>Show all</a> : <span class="muted">Choose a state to filter</span>}
                  </header>
                  <Await loaded={instances}>
                    {({ instances, has_more }) => (
                      <>
                        {instances.length === 0 ? <p class="loading">None. Instances are made with RCP's <code>CREATE_INSTANCE</code>.</p> : (
                          <Table columns={["Instance", "State", "Created", "Changed#"]}>
                            {instances.map(({ id, state, created_at, updated_at }) => (
                              <tr key={id} aria-current={id === open}>
                                <td class="name"><a href={within({ open: id })} data-row><Text value={id} /></a></td>
                                <td class="name"><span class="tag"><Text value={state} /></span></td>
                                <td class="muted"><Time value={created_at} /></td>
                                <td class="muted number">{ago(updated_at)}</td>
                              </tr>
                            ))}
                          </Table>
                        )}
                        <Pager links={{ Previous: offset > 0 && within({ offset: Math.max(offset - pageSize, 0) }), Next: has_more && within({ offset: offset + instances.length }) }} />
                      </>
                    )}
                  </Await>
                </section>
              </>
            )}
          </Await>
        </div>
      </div>
      {open && <InstanceDrawer key={open} id={open} onTrail={setTrail} />}
    </>
  );
}
