// Whatever a user wrote reaches the page through these, as text nodes.
import { useMemo, useState } from "preact/hooks";
import { download } from "../api";
import { asFile, type Excerpt, excerpt, reveal, valueExcerpt } from "../content";
import { bytes, clock, day, preciseClock } from "../format";
import type { Payload } from "../types";
import { Icon } from "./icon";

/** Beyond this many pieces, text is not marked up, which bounds its elements. */
const maxPieces = 400;
const jsonToken = /("(?:[^"\\]|\\.)*":?|-?\d[\d.eE+-]*|true|false|null)/;

export function Text({ value }: { value: string }) {
  const shown = reveal(value);
  const pieces = shown === value ? [shown] : shown.split(/((?:‹U\+[\dA-F]+›)+)/);
  return <bdi>{pieces.length > 40 ? shown : pieces.map((piece, i) => (i % 2 ? <mark key={i}>{piece}</mark> : piece))}</bdi>;
}

function Highlighted({ json }: { json: string }) {
  const pieces = reveal(json).split(jsonToken);
  const classOf = (token: string) => (token.endsWith(":") ? "key" : token.startsWith('"') ? "string" : "literal");
  return <>{pieces.length > maxPieces ? pieces.join("") : pieces.map((piece, i) => (i % 2 ? <span key={i} class={classOf(piece)}>{piece}</span> : piece))}</>;
}

/** A payload in a row of a list. */
export function Preview({ content: { kind, text, size, cut } }: { content: Excerpt }) {
  return (
    <span class="preview" data-kind={kind}>
      {(kind === "Binary" || cut) && <span class="tag">{kind === "Binary" && "binary, "}{bytes(size)}</span>}
      <Text value={text} />
      {cut && "…"}
    </span>
  );
}

/** A payload in full, or as much of it as is shown. */
export function Block({ content }: { content: Excerpt }) {
  const { kind, text, size, cut } = content;
  return useMemo(
    () => (
      <div class="block" data-kind={kind}>
        <pre>{kind === "Json" ? <Highlighted json={text} /> : text ? <Text value={text} /> : <i>Empty</i>}</pre>
        {cut && <small>Only the start of {bytes(size)} is shown.</small>}
      </div>
    ),
    [content],
  );
}

export function ValueBlock({ value }: { value: unknown }) {
  return <Block content={useMemo(() => valueExcerpt(value, true), [value])} />;
}

export function PayloadSection({ id, payload }: { id: string; payload: Payload }) {
  const content = useMemo(() => excerpt(payload, true), [payload]);
  const save = () => {
    const file = asFile(payload);
    download(`${id}.${file.extension}`, file.content);
  };
  if (payload.kind === "None") return null;
  return (
    <section>
      <h3>
        Payload <small>{payload.kind}, {bytes(content.size)}</small>
        <button class="quiet" title="Download the payload" aria-label="Download the payload" onClick={save}><Icon name="download" /></button>
      </h3>
      <Block content={content} />
    </section>
  );
}

export function Copy({ value }: { value: string }) {
  const [copied, setCopied] = useState(false);
  if (!isSecureContext) return null; // there is no clipboard
  const copy = async () => {
    await navigator.clipboard.writeText(value);
    setCopied(true);
    setTimeout(() => setCopied(false), 1500);
  };
  return <button class="quiet copy" type="button" title="Copy" aria-label={copied ? "Copied" : "Copy"} onClick={() => void copy()}><Icon name={copied ? "check" : "copy"} /></button>;
}

export function Id({ value }: { value: string }) {
  return <span class="id"><code><Text value={value} /></code><Copy value={value} /></span>;
}

/** A time, with its date if that is not today or `full` is set. */
export function Time({ value, precise, full }: { value: number; precise?: boolean; full?: boolean }) {
  const exact = new Date(value).toISOString();
  const dated = full || day(value) !== day(Date.now());
  return <time dateTime={exact} title={exact}>{dated && `${day(value)} `}{precise || full ? preciseClock(value) : clock(value)}</time>;
}
