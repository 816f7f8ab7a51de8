import { useState } from "preact/hooks";
import { get } from "../api";
import { isPattern } from "../feed";
import { ago, bytes, count, timeOfULID } from "../format";
import { listRefresh, useLoad } from "../hooks";
import { go, here, link, type Route } from "../router";
import type { Channel } from "../types";
import { Pager } from "../ui/layout";
import { Await, Empty, serverFlag } from "../ui/states";
import { Text } from "../ui/text";
import { ChannelView } from "./channel";

export function Channels({ path, query }: Route) {
  const name = path.join("/"); // a link typed by hand may not escape its slashes
  const { pattern, after } = query;
  const list = useLoad((signal) => get<{ channels: Channel[]; has_more: boolean }>(["channels"], { pattern, after, limit: 200 }, signal), [pattern, after], listRefresh);
  const [typed, setTyped] = useState(pattern ?? "");
  const wanted = typed.trim();
  const open = (channel: string) => link(["channels", channel], { pattern, after });
  const submit = (event: Event) => {
    event.preventDefault();
    go(isPattern(wanted) || !wanted ? here({ pattern: wanted, after: "" }) : open(wanted));
  };
  const isEmpty = list.value?.channels.length === 0 && !pattern && !after;
  return (
    <div class="split" data-chosen={name !== "" || isEmpty}>
      <nav class="list" aria-label="Channels">
        <form role="search" onSubmit={submit}>
          <input aria-label="Find a channel" placeholder="Name, or a pattern like chat.*" value={typed} onInput={(event) => setTyped(event.currentTarget.value)} spellcheck={false} />
        </form>
        <div class="scroll">
          <Await loaded={list}>
            {({ channels, has_more }) => (
              <>
                {wanted && !channels.some((channel) => channel.name === wanted) && (
                  <a class="item" href={open(wanted)} data-row><span class="name">{isPattern(wanted) ? "Tail all of " : "Open "}<Text value={wanted} /></span></a>
                )}
                {channels.filter((channel) => isPattern(wanted) || channel.name.toLowerCase().includes(wanted.toLowerCase())).map((channel) => (
                  <a key={channel.name} class="item" href={open(channel.name)} aria-current={channel.name === name} data-row>
                    <span class="name"><Text value={channel.name} /></span>
                    <span class="count" title="Records">{count(channel.seq - channel.first_seq + 1)}</span>
                    <small>{ago(timeOfULID(channel.last_id))} · {bytes(channel.bytes)}{channel.members > 0 && ` · ${count(channel.members)} here`}</small>
                  </a>
                ))}
                <Pager links={{ First: after && here({ after: "" }), Next: has_more && here({ after: channels.at(-1)?.name }) }} />
              </>
            )}
          </Await>
        </div>
      </nav>
      {name ? (
        <ChannelView key={name} name={name} query={query} onPublish={list.reload} />
      ) : (
        <div class="page">
          {isEmpty ? (
            <Empty icon="channels" title="No channels yet" command={`annal pub chat.general 'hello'${serverFlag}`}>
              A channel begins with its first message. Send one from a terminal, or <a href={open("chat.general")}>from here</a>.
            </Empty>
          ) : list.value && (
            <Empty icon="channels" title="Choose a channel">Read its history and watch it live, or <a href={open("*")}>tail every channel at once</a>.</Empty>
          )}
        </div>
      )}
    </div>
  );
}
