const pad = (value: number, width = 2) => String(value).padStart(width, "0");
const whole = new Intl.NumberFormat("en");
const rounded = new Intl.NumberFormat("en", { maximumSignificantDigits: 3 });

export const count = (value: number) => whole.format(value);
export const roughly = (value: number) => rounded.format(value);
export const plural = (value: number, noun: string) => `${count(value)} ${noun}${value === 1 ? "" : "s"}`;

export function bytes(size: number): string {
  const power = Math.min(Math.floor(Math.log2(Math.max(size, 1)) / 10), 4);
  const scaled = size / 1024 ** power;
  return `${scaled >= 100 ? count(Math.round(scaled)) : roughly(scaled)} ${["B", "KiB", "MiB", "GiB", "TiB"][power]}`;
}

export function duration(ms: number): string {
  if (ms < 999.5) return `${roughly(Math.max(ms, 0))} ms`;
  if (ms < 60_000) return `${roughly(ms / 1000)} s`;
  const minutes = Math.floor(ms / 60_000);
  if (minutes < 60) return `${minutes} min ${Math.floor(ms / 1000) % 60} s`;
  return minutes < 1440 ? `${Math.floor(minutes / 60)} h ${minutes % 60} min` : `${Math.floor(minutes / 1440)} d ${Math.floor(minutes / 60) % 24} h`;
}

export function ago(time: number): string {
  const minutes = Math.floor((Date.now() - time) / 60_000);
  if (minutes < 1) return "just now";
  return `${minutes < 60 ? `${minutes} min` : minutes < 1440 ? `${Math.floor(minutes / 60)} h` : `${Math.floor(minutes / 1440)} d`} ago`;
}

// Times are shown in the browser's zone.

export function day(time: number): string {
  const date = new Date(time);
  return `${date.getFullYear()}-${pad(date.getMonth() + 1)}-${pad(date.getDate())}`;
}

export function clock(time: number): string {
  const date = new Date(time);
  return `${pad(date.getHours())}:${pad(date.getMinutes())}:${pad(date.getSeconds())}`;
}

export const preciseClock = (time: number) => `${clock(time)}.${pad(time % 1000, 3)}`;

/** Gives a typed time the browser's zone, so that it means what the page shows. The server judges all else. */
export function zoned(typed: string): string {
  const [, date, time] = /^(\d{4}-\d\d-\d\d)?[T ]?(\d\d?:\d\d(?::\d\d(?:\.\d+)?)?)?$/.exec(typed) ?? [];
  if (!date && !time) return typed;
  const local = `${date ?? day(Date.now())}T${(time ?? "00:00").replace(/^\d:/, "0$&")}`;
  const east = -new Date(local).getTimezoneOffset();
  if (Number.isNaN(east)) return typed;
  return local + (east === 0 ? "Z" : `${east < 0 ? "-" : "+"}${pad(Math.floor(Math.abs(east) / 60))}:${pad(Math.abs(east) % 60)}`);
}

export const isULID = (text: string) => /^[0-7][0-9A-HJKMNP-TV-Z]{25}$/i.test(text);

export function timeOfULID(id: string): number {
  return [...id.slice(0, 10).toUpperCase()].reduce((time, digit) => time * 32 + "0123456789ABCDEFGHJKMNPQRSTVWXYZ".indexOf(digit), 0);
}

/**
 * Someone else's text as a word of a command that may be pasted into a shell, or else `placeholder`. Quotes alone would not do:
 * "--server=…" is still a flag and gets the reader's token, a terminal acts on control characters, and shells differ on the rest.
 */
export function shellWord(word: string, placeholder: string): string {
  if (!/^[\p{L}\p{N}_][\p{L}\p{N}_.:/@~+=,[\] -]*$/u.test(word)) return placeholder;
  return /^[\w.:/@-]+$/.test(word) ? word : `'${word}'`;
}
