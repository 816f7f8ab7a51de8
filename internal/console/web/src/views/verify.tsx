import { useEffect, useMemo, useRef, useState } from "preact/hooks";
import { post, sentence } from "../api";
import { count, plural } from "../format";
import { useAction } from "../hooks";
import { Icon } from "../ui/icon";
import { Problem } from "../ui/states";
import { Id, Text } from "../ui/text";

type Verdict = { ok: true; records: number; erased: number; expired: number; segments: number; head: string } | { ok: false; fault: string };

/** Checks the log when it appears, and stops the check if it is closed first. */
export function Verification() {
  const [result, setResult] = useState<{ verdict: Verdict; against?: string }>();
  const input = useRef<HTMLInputElement>(null);
  const stop = useMemo(() => new AbortController(), []);
  const action = useAction();
  const check = (event?: Event) => {
    event?.preventDefault();
    const head = input.current?.value.trim();
    setResult(undefined);
    action.run(async () => setResult({ verdict: await post<Verdict>(["verify"], { head }, { signal: stop.signal }), against: head }));
  };
  useEffect(() => {
    check();
    return () => stop.abort();
  }, []);
  const verdict = result?.verdict;
  return (
    <section class={`verification ${verdict ? (verdict.ok ? "good" : "bad") : ""}`} aria-label="Verification">
      <div role="status">
        {action.busy && <h2><Icon name="shield" />Reading the whole log from disk…</h2>}
        {verdict?.ok === false && <><h2><Icon name="alert" />The log did not verify</h2><p><Text value={sentence(verdict.fault)} /></p></>}
        {verdict?.ok && (
          <>
            <h2><Icon name="shield" />The chain is whole{result?.against && ", and leads up to your noted head"}</h2>
            <p>
              {plural(verdict.records, "record")} in {plural(verdict.segments, "segment")}; {count(verdict.erased)} erased, {count(verdict.expired)} expired.
              Keep this head elsewhere to prove later that nothing up to here was changed:
            </p>
            <Id value={verdict.head} />
          </>
        )}
      </div>
      <Problem error={action.error} />
      <form onSubmit={check}>
        <input ref={input} aria-label="An earlier head" placeholder="An earlier head (optional)" spellcheck={false} />
        <button disabled={action.busy}>Check again</button>
      </form>
    </section>
  );
}
