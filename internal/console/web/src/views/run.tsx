import { useEffect, useMemo, useRef } from "preact/hooks";
import { download, get, post, request, session } from "../api";
import { count, duration } from "../format";
import { listRefresh, useAction, useLoad, useNow } from "../hooks";
import { link } from "../router";
import { useObserved } from "../store";
import { Timeline } from "../timeline";
import type { Run } from "../types";
import { Icon } from "../ui/icon";
import { Facts, Header } from "../ui/layout";
import { Await, Badge, Problem } from "../ui/states";
import { Id, Text, Time } from "../ui/text";
import { Player, useReplay } from "./replay";
import { StepView } from "./step";

export function RunView({ id }: { id: string }) {
  const timeline = useObserved(useMemo(() => new Timeline(id), [id]));
  const loaded = useLoad((signal) => get<Run>(["runs", id], {}, signal), [id]);
  const run = loaded.value;
  const isOpen = run !== undefined && !run.ended_at;
  useEffect(() => {
    if (run) timeline.open();
  }, [run !== undefined]);
  useEffect(() => () => timeline.close(), [timeline]);
  useEffect(() => {
    if (isOpen && timeline.steps.length > 1) loaded.reload();
  }, [timeline.steps.length]);
  useEffect(() => {
    const timer = isOpen && timeline.status === "cut" ? setInterval(loaded.reload, listRefresh) : undefined; // its end will not be heard
    return () => clearInterval(timer);
  }, [isOpen, timeline.status]);

  const action = useAction();
  const confirmation = useRef<HTMLDialogElement>(null);
  const exportRun = () => action.run(async () => download(`run-${id}.jsonl`, await (await request(["runs", id, "export"])).blob()));
  const cancel = () => {
    confirmation.current?.close();
    action.run(() => post(["runs", id, "cancel"]).then(loaded.reload));
  };
  return (
    <div class="page">
      <Header title={<Text value={run?.agent ?? run?.channel ?? "Run"} />} back={["Runs", link(["runs"])]} detail={run && <><span role="status"><Badge value={run.state} dot /></span><Id value={run.id} /></>}>
        {isOpen && <button class="danger" disabled={action.busy} onClick={() => confirmation.current?.showModal()}>Cancel run</button>}
        {run && <button disabled={action.busy} onClick={exportRun}><Icon name="download" />Export</button>}
      </Header>
      <dialog ref={confirmation} aria-label="Cancel this run?">
        <h2>Cancel this run?</h2>
        <p>Its worker is told to stop, and it keeps the text that it has. It cannot be resumed.</p>
        <footer>
          <button onClick={() => confirmation.current?.close()}>Let it run</button>
          <button class="danger" onClick={cancel}>Cancel it</button>
        </footer>
      </dialog>
      <Problem error={action.error ?? timeline.error} />
      <div class="scroll padded"><Await loaded={loaded}>{(run) => <Account run={run} timeline={timeline} />}</Await></div>
    </div>
  );
}

function Account({ run, timeline }: { run: Run; timeline: Timeline }) {
  const now = useNow(run.ended_at ? undefined : 500);
  const length = Math.max((run.ended_at ?? now) - run.created_at, timeline.length);
  const replay = useReplay(length);
  const time = replay.time ?? length;
  return (
    <>
      <Facts
        class="card summary"
        of={{
          Started: <Time value={run.created_at} />,
          Duration: duration(length),
          "First output": run.first_chunk_ms !== undefined && duration(run.first_chunk_ms),
          "Tokens in / out": run.input_tokens + run.output_tokens > 0 && `${count(run.input_tokens)} / ${count(run.output_tokens)}`,
          Requester: <a href={link(["runs"], { principal: run.requester })}><Text value={run.requester} /></a>,
          Worker: run.worker && <Text value={run.worker} />,
          Chat: run.chat && <a href={link(["channels", run.chat], { open: run.message_id })}><Text value={run.chat} /></a>,
          Reason: run.reason !== run.state && run.reason,
          Related: (
            <span class="links">
              {run.parent && <a href={link(["runs", run.parent])}>Parent</a>}
              <a href={link(["runs"], { parent: run.id })}>Child runs</a>
              {session.value?.me?.admin && <a href={link(["log"], { channel: `_run.${run.id}` })}>Log</a>}
            </span>
          ),
        }}
      />
      {run.erased && <p class="note">This run's content was erased. Who took part, and when, remains.</p>}
      <section class="card timeline" aria-label="Timeline">
        <Player replay={replay} length={length} ready={timeline.status !== "loading"} />
        <ol>
          {timeline.steps.filter((step) => step.at <= time).map((step) => (
            <StepView key={step.id} step={step} run={run} time={time} length={length} over={run.ended_at !== undefined && time === length} />
          ))}
        </ol>
        {run.state === "queued" && <p class="note">No worker has taken this run yet.</p>}
        {timeline.status === "cut" && <p class="note">This run is too long to show whole. Its export has every record.</p>}
      </section>
    </>
  );
}
