import { useEffect, useLayoutEffect, useMemo, useRef, useState } from "preact/hooks";
import { Feed, isPattern, type Row } from "../feed";
import { day, preciseClock, shellWord, zoned } from "../format";
import { go, here, link, type Route } from "../router";
import { useObserved } from "../store";
import { Icon } from "../ui/icon";
import { Header } from "../ui/layout";
import { Badge, Empty, Problem, serverFlag } from "../ui/states";
import { Preview, Text } from "../ui/text";
import { Composer } from "./composer";
import { MessageDrawer } from "./message";

/** How near, in pixels, counts as at an end of the list. */
const nearEnd = 40;
const isAtEnd = (list: HTMLElement) => list.scrollHeight - list.scrollTop - list.clientHeight < nearEnd;

export function ChannelView({ name, query, onPublish }: { name: string; query: Route["query"]; onPublish: () => void }) {
  const feed = useObserved(useMemo(() => new Feed(name), [name]));
  const [typed, setTyped] = useState(query.at ?? "");
  const pattern = isPattern(name);
  const show = (at?: string) => {
    feed.notice = undefined;
    void feed.open(pattern ? undefined : at);
  };
  useEffect(() => {
    setTyped(query.at ?? "");
    show(query.at ?? query.open); // a link to a message starts there, but opening one does not move the list
    return () => feed.close();
  }, [feed, query.at]);
  const jump = (at: string) => (at === (query.at ?? "") ? show(at) : go(here({ at, open: "" })));
  const submit = (event: Event) => {
    event.preventDefault();
    jump(zoned(typed.trim()));
  };
  const published = () => {
    if (feed.hasNewer || !feed.pinned) jump("");
    onPublish();
  };
  return (
    <>
      <div class="page">
        <Header title={<Text value={name} />} back={["Channels", link(["channels"])]} detail={feed.status !== "loading" && <span role="status"><Badge value={feed.status} dot /></span>}>
          {!pattern && (
            <form role="search" onSubmit={submit}>
              <input class="jump" aria-label="Jump to" placeholder="Jump to 14:30, 2h or a ULID" value={typed} onInput={(event) => setTyped(event.currentTarget.value)} spellcheck={false} />
            </form>
          )}
        </Header>
        <Problem error={feed.error} />
        {feed.notice && <p class="note">{feed.notice}</p>}
        <Messages feed={feed} query={query} toLatest={() => jump("")} />
        {!pattern && !name.startsWith("_") && <Composer channel={name} onPublish={published} />}
      </div>
      {query.open && !pattern && <MessageDrawer channel={name} id={query.open} row={feed.rows.find((row) => row.id === query.open)} />}
    </>
  );
}

function Messages({ feed, query, toLatest }: { feed: Feed; query: Route["query"]; toLatest: () => void }) {
  const box = useRef<HTMLDivElement>(null);
  const [away, setAway] = useState(false);
  // The row that is being read, and where it was in the list. It stays put while rows come and go.
  const anchor = useRef<{ row: HTMLElement; top: number } | undefined>(undefined);
  const placedAt = useRef(0);

  function noteAnchor(list: HTMLElement) {
    const row = [...list.querySelectorAll<HTMLElement>(".message")].find((row) => row.offsetTop >= list.scrollTop);
    anchor.current = row && { row, top: row.offsetTop };
  }

  function place() {
    const list = box.current;
    if (!list) return;
    // The reader may have scrolled up since the last scroll event.
    const movedUp = !feed.fresh && list.scrollTop < placedAt.current - nearEnd && !isAtEnd(list);
    if (movedUp) feed.pinned = false;
    if (feed.fresh && feed.target) list.querySelector(".target")?.scrollIntoView({ block: "center" });
    else if (feed.pinned) list.scrollTop = list.scrollHeight;
    else if (anchor.current?.row.isConnected) list.scrollTop += anchor.current.row.offsetTop - anchor.current.top;
    if (feed.fresh || feed.pinned) placedAt.current = list.scrollTop;
    feed.fresh = false;
    if (list.scrollHeight <= list.clientHeight && !feed.hasNewer) feed.pinned = true;
    if (!feed.pinned) noteAnchor(list);
    setAway(!feed.pinned);
  }
  useLayoutEffect(place);

  function onScroll({ currentTarget: list }: { currentTarget: HTMLElement }) {
    if (list.scrollTop === placedAt.current) return; // it was not the reader who moved it
    const atEnd = isAtEnd(list);
    [feed.pinned, placedAt.current] = [atEnd && !feed.hasNewer, list.scrollTop];
    noteAnchor(list);
    setAway(!feed.pinned);
    if (list.scrollTop < nearEnd) void feed.loadOlder();
    else if (atEnd) void feed.loadNewer();
  }

  const { rows, channel } = feed;
  return (
    <div class="feed">
      <div class="scroll" ref={box} onScroll={onScroll} aria-label="Messages" role="log" aria-live="off">
        {feed.hasOlder && <button class="more" onClick={() => void feed.loadOlder()}>Older messages</button>}
        {rows.flatMap((row, i) => [
          day(row.timestamp) !== day(rows[i - 1]?.timestamp ?? 0) && <div key={day(row.timestamp)} class="day">{day(row.timestamp)}</div>,
          <Message key={row.id} row={row} query={query} named={row.channel !== channel} isTarget={row.id === feed.target} />,
        ])}
        {feed.hasNewer && !isPattern(channel) && <button class="more" onClick={() => void feed.loadNewer()}>Newer messages</button>}
        {rows.length === 0 && feed.status === "live" && (
          <Empty icon="channels" title="No messages yet" command={isPattern(channel) || channel.startsWith("_") ? undefined : `annal pub ${shellWord(channel, "CHANNEL")} 'hello'${serverFlag}`}>
            They appear here as soon as they are stored.
          </Empty>
        )}
      </div>
      {away && <button class="latest primary" onClick={toLatest}><Icon name="down" />Latest</button>}
    </div>
  );
}

function Message({ row, query, named, isTarget }: { row: Row; query: Route["query"]; named: boolean; isTarget: boolean }) {
  return useMemo(
    () => (
      <a class={isTarget ? "message target" : "message"} href={named ? link(["channels", row.channel], { open: row.id }) : here({ open: row.id })} aria-current={row.id === query.open} data-row>
        <time>{preciseClock(row.timestamp)}</time>
        <span class={`sender hue-${hueOf(row.sender)}`}><Text value={row.sender} /></span>
        <span class="body">
          {named && <span class="tag"><Text value={row.channel} /></span>}
          <Preview content={row.content} />
          {row.run ? <span class="badge tool">agent</span> : row.change === "edited" && <Badge value="edited" />}
          {row.change && row.change !== "edited" && <Badge value={row.change} />}
        </span>
        <span class="seq">#{row.seq}</span>
      </a>
    ),
    [row, query, isTarget],
  );
}

const hueOf = (name: string) => [...name].reduce((sum, char) => (sum * 31 + char.charCodeAt(0)) % 9973, 0) % 5;
