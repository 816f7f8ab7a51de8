import type { ComponentChildren } from "preact";
import { useMemo } from "preact/hooks";
import { duration, plural, shellWord } from "../format";
import type { Step } from "../timeline";
import type { Run } from "../types";
import { Icon, type IconName } from "../ui/icon";
import { Badge, Command, serverFlag } from "../ui/states";
import { Block, Text } from "../ui/text";

interface Props {
  step: Step;
  run: Run;
  /** The step is shown as it stood at this time. */
  time: number;
  length: number;
  /** Whether the run had ended by then. */
  over: boolean;
}

interface Parts {
  icon: IconName;
  title: ComponentChildren;
  note?: ComponentChildren;
  body?: ComponentChildren;
  tone?: string;
}

export function StepView(props: Props) {
  const { step, time, length } = props;
  const until = step.kind === "tool" && !step.result ? time : Math.min(step.until, time);
  const { icon, title, note, body, tone = "" } = partsOf(props);
  const share = (ms: number) => `${(ms / Math.max(length, 1)) * 100}%`;
  return (
    <li class={`step ${step.kind} ${tone}`}>
      <span class="offset">+{duration(step.at)}</span>
      <span class="marker"><Icon name={icon} /></span>
      <div class="what">
        <h3>{title} <small>{note}</small></h3>
        {body}
      </div>
      <div class="timing">
        <div class="track"><div class="bar" style={{ left: `min(${share(step.at)}, 100% - 4px)`, width: share(until - step.at) }} /></div>
        <span>{until > step.at && duration(Math.round(until - step.at))}</span>
      </div>
    </li>
  );
}

function Answer({ text }: { text: string }) {
  return useMemo(() => <p class="answer"><Text value={text} /></p>, [text]);
}

function partsOf({ step, run, time, over }: Props): Parts {
  const by = <Text value={step.sender} />;
  switch (step.kind) {
    case "prompt":
      return { icon: "prompt", title: run.agent ? "Prompt" : "Request", note: <>from {by}</>, body: <Block content={step.content} /> };
    case "header":
      return { icon: "text", title: "Response header", body: <Block content={step.content} /> };
    case "worker":
      return { icon: "worker", title: step.restart ? "Restarted" : step.state === "running" ? "Taken" : "Back in the queue", note: step.state === "running" && run.worker && <>by {by}</> };
    case "text": {
      const shown = step.chunks.findLastIndex((chunk) => chunk.at <= time);
      const abandoned = step.abandoned !== undefined && step.abandoned <= time;
      const body = <Answer text={step.text.slice(0, step.chunks[shown]?.end)} />;
      return { icon: "text", title: abandoned ? "Abandoned text" : "Text", note: plural(shown + 1, "chunk"), body, tone: abandoned ? "abandoned" : "" };
    }
    case "tool": {
      const result = step.until <= time ? step.result : undefined;
      const answerable = !step.result && !step.served && !run.ended_at;
      return {
        icon: "tool",
        title: <>Tool call <code><Text value={step.name} /></code></>,
        note: result ? <>answered by <Text value={result.sender} /></> : <Badge value={over ? "unanswered" : "waiting"} />,
        tone: result?.failed ? "bad" : "",
        body: (
          <>
            <div class="exchange">
              <div><h4>Arguments</h4><Block content={step.input} /></div>
              {result && <div><h4>{result.failed ? "Error" : "Result"}</h4><Block content={result.content} /></div>}
            </div>
            {answerable && <Command value={`annal runs answer ${run.id} ${shellWord(step.call, "CALL_ID")} RESULT${serverFlag}`} />}
          </>
        ),
      };
    }
    case "end": {
      const completed = step.state === "completed";
      const title = step.state.charAt(0).toUpperCase() + step.state.slice(1);
      return { icon: completed ? "check" : "close", title, note: !completed && <>by {by}</>, body: step.content && <Block content={step.content} />, tone: completed ? "good" : "bad" };
    }
  }
}
