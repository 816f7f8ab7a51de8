import { useEffect, useState } from "preact/hooks";
import { get } from "../api";
import { valueExcerpt } from "../content";
import { members } from "../json";
import { listRefresh, useLoad } from "../hooks";
import { here } from "../router";
import { Drawer, Facts } from "../ui/layout";
import { Await, Badge } from "../ui/states";
import { Id, Preview, Text, Time, ValueBlock } from "../ui/text";

interface Entry {
  type: string;
  event?: string;
  initial_state?: string;
  from_state?: string;
  to_state?: string;
  payload?: unknown;
  initial_ctx?: unknown;
  erased?: boolean;
}

interface History {
  steps: { id: string; timestamp: number; principal: string; entry: Entry }[];
  has_more: boolean;
  next?: string;
}

/** `onTrail` is told the states that the instance has been through, for the diagram. */
export function InstanceDrawer({ id, onTrail }: { id: string; onTrail: (states: string[]) => void }) {
  const [before, setBefore] = useState<string>();
  const instance = useLoad((signal) => get<{ state: string; version: number; ctx: unknown; last_wal_offset: number }>(["instances", id], {}, signal), [id], listRefresh);
  const history = useLoad((signal) => get<History>(["instances", id, "history"], { before, limit: 50 }, signal), [id, before]);
  const changedAt = instance.value?.last_wal_offset;
  useEffect(() => {
    if (history.value) history.reload();
  }, [changedAt]);
  useEffect(() => {
    const steps = before ? [] : (history.value?.steps ?? []);
    onTrail([steps[0]?.entry.from_state, ...steps.map(({ entry }) => entry.to_state ?? entry.initial_state)].filter((state) => state !== undefined));
    return () => onTrail([]);
  }, [history.value]);
  return (
    <Drawer title="Instance" close={here({ open: "" })}>
      <Await loaded={instance}>
        {({ state, version, ctx }) => (
          <>
            <Facts of={{ ID: <Id value={id} />, State: <span class="tag"><Text value={state} /></span>, Version: version }} />
            <section><h3>Context</h3><ValueBlock value={ctx} /></section>
          </>
        )}
      </Await>
      {(history.value || !instance.error) && (
        <section>
          <h3>History</h3>
          <Await loaded={history}>
            {({ steps, has_more, next }) => (
              <ol class="history">
                {has_more && <li><button onClick={() => setBefore(next)}>Earlier</button></li>}
                {steps.map(({ id, timestamp, principal, entry }) => {
                  const given = entry.payload ?? entry.initial_ctx;
                  return (
                    <li key={id}>
                      <p><span><b><Text value={entry.event ?? (entry.type === "create_instance" ? "Created" : "Deleted")} /></b> by <Text value={principal} /></span><Time value={timestamp} /></p>
                      {entry.from_state && <><Text value={entry.from_state} /> → </>}
                      <Text value={entry.to_state ?? entry.initial_state ?? ""} />
                      <div>{entry.erased ? <Badge value="erased" /> : Object.keys(members(given)).length > 0 && <Preview content={valueExcerpt(given)} />}</div>
                    </li>
                  );
                })}
                {before && <li><button onClick={() => setBefore(undefined)}>Latest</button></li>}
              </ol>
            )}
          </Await>
        </section>
      )}
    </Drawer>
  );
}
