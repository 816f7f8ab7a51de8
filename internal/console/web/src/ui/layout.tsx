import type { ComponentChildren } from "preact";
import { useLayoutEffect, useRef } from "preact/hooks";
import { zoned } from "../format";
import { go, link, route } from "../router";
import { Icon } from "./icon";

export function Header({ title, detail, back, children }: { title: ComponentChildren; detail?: ComponentChildren; back?: [string, string]; children?: ComponentChildren }) {
  return (
    <header class="header">
      <div class="title">
        {back && <a class="back" href={back[1]}>{back[0]}</a>}
        <h1>{title}</h1>
        {detail}
      </div>
      {children && <div class="actions">{children}</div>}
    </header>
  );
}

/** Details beside a list. In a narrow window they cover it, and so take the focus. */
export function Drawer({ title, close, children }: { title: ComponentChildren; close: string; children: ComponentChildren }) {
  const panel = useRef<HTMLElement>(null);
  useLayoutEffect(() => {
    const opener = document.activeElement;
    if (panel.current && getComputedStyle(panel.current).position === "absolute") panel.current.focus();
    return () => (opener instanceof HTMLElement && panel.current?.contains(document.activeElement) ? opener.focus() : undefined);
  }, []);
  return (
    <aside class="drawer" aria-label="Details" tabIndex={-1} ref={panel}>
      <header>
        <h2>{title}</h2>
        <a class="button quiet" href={close} aria-label="Close" title="Close (Esc)" data-close><Icon name="close" /></a>
      </header>
      <div class="scroll">{children}</div>
    </aside>
  );
}

/** Names and values. Those without a value are left out. */
export function Facts({ of, class: look = "facts" }: { of: Record<string, ComponentChildren>; class?: string }) {
  const given = Object.entries(of).filter(([, value]) => value !== undefined && value !== false && value !== "");
  return <dl class={look}>{given.map(([name, value]) => <div key={name}><dt>{name}</dt><dd>{value}</dd></div>)}</dl>;
}

/** A column whose name ends in "#" holds numbers. A click anywhere in a row follows its link that has `data-row`. */
export function Table({ columns, class: look = "", children }: { columns: string[]; class?: string; children: ComponentChildren }) {
  const follow = ({ target }: MouseEvent) => {
    if (!(target instanceof Element) || target.closest("a, button") || getSelection()?.toString()) return;
    const opener = target.closest("tr")?.querySelector<HTMLElement>("[data-row]");
    opener?.focus();
    opener?.click();
  };
  return (
    <table class={look} onClick={follow}>
      <thead><tr>{columns.map((name) => <th key={name} scope="col" class={name.endsWith("#") ? "number" : ""}>{name.replace("#", "")}</th>)}</tr></thead>
      <tbody>{children}</tbody>
    </table>
  );
}

export interface Field {
  name: string;
  label: string;
  hint?: string;
  /** Values, each with its label if that differs. */
  options?: (string | [string, string])[];
  time?: boolean;
}

/** A form whose fields are the view's query. Changing one goes back to the first page. */
export function Filters({ fields }: { fields: Field[] }) {
  const { path, query } = route.value;
  const form = useRef<HTMLFormElement>(null);
  const inputOf = (name: string) => form.current?.elements.namedItem(name) as HTMLInputElement;
  // The fields are set only when the query changes, so that a refresh of the list does not undo typing.
  useLayoutEffect(() => {
    for (const { name } of fields) inputOf(name).value = query[name] ?? "";
  }, fields.map(({ name }) => query[name]));
  const apply = (event: Event) => {
    event.preventDefault();
    go(link(path, Object.fromEntries(fields.map(({ name, time }) => [name, (time ? zoned : String)(inputOf(name).value.trim())]))));
  };
  return (
    <form class="filters" role="search" ref={form} onSubmit={apply} onChange={apply}>
      {fields.map(({ name, label, hint, options }) => (
        <label key={name}>
          <span>{label}</span>
          {options ? (
            <select name={name}>{options.map((option) => (typeof option === "string" ? [option, option] : option)).map(([value, text]) => <option key={value} value={value}>{text}</option>)}</select>
          ) : (
            <input name={name} placeholder={hint ?? "Any"} autocomplete="off" spellcheck={false} />
          )}
        </label>
      ))}
      <button hidden />
      {fields.some(({ name }) => query[name]) && <a class="button quiet" href={link(path)}>Clear</a>}
    </form>
  );
}

/** Links to other pages of a list. One that is false is left out. */
export function Pager({ links }: { links: Record<string, string | false | undefined> }) {
  const given = Object.entries(links).flatMap(([name, href]) => (href ? [<a key={name} class="button" href={href}>{name}</a>] : []));
  return given.length > 0 ? <nav class="pager" aria-label="Pages">{given}</nav> : null;
}
