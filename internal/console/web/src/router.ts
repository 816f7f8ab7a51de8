// A view's whole state is in the URL's fragment, so that any view can be linked to.
import { Store } from "./store";

export type Query = Record<string, string | number | undefined>;

export interface Route {
  path: string[];
  query: Partial<Record<string, string>>;
}

function decode(part: string): string {
  try {
    return decodeURIComponent(part);
  } catch {
    return part; // typed by hand, with a bare "%"
  }
}

function current(): Route {
  const [, path = "", query = ""] = /^#?\/?([^?]*)\??(.*)$/s.exec(location.hash) ?? [];
  return { path: path.split("/").filter(Boolean).map(decode), query: Object.fromEntries(new URLSearchParams(query)) };
}

export const route = new Store(current());
addEventListener("hashchange", () => route.set(current()));

/** Joins parts of a path and a query, escaping each and leaving out empty values. */
export function address(path: (string | number)[], query: Query = {}): string {
  const given = Object.entries(query).filter(([, value]) => value !== undefined && value !== "");
  const search = new URLSearchParams(given.map(([name, value]) => [name, String(value)])).toString();
  return path.map(encodeURIComponent).join("/") + (search && `?${search}`);
}

export const link = (path: (string | number)[], query?: Query) => `#/${address(path, query)}`;

/** A link to the present view with some of its query changed. */
export const here = (changes: Query) => link(route.value.path, { ...route.value.query, ...changes });

export function go(href: string): void {
  location.hash = href;
}

/** The view that shows a channel best. */
export function channelLink(name: string, query?: Query): string {
  return name.startsWith("_run.") && !name.endsWith("*") ? link(["runs", name.slice("_run.".length)]) : link(["channels", name], query);
}
