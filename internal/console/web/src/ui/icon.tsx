const paths = {
  channels: "M6.5 2.5 5 13.5M11 2.5 9.5 13.5M2.8 6h11M2.2 10h11",
  runs: "M2.5 3.5h5M5.5 8h6M9 12.5h4.5",
  log: "M4 2h8a1 1 0 0 1 1 1v10a1 1 0 0 1-1 1H4a1 1 0 0 1-1-1V3a1 1 0 0 1 1-1ZM5.8 5.5h4.4M5.8 8h4.4M5.8 10.5H8",
  machines: "M2 2.5h5v4H2ZM9 9.5h5v4H9ZM4.5 6.5v3a2 2 0 0 0 2 2H9",
  mdp: "M6 2v3M10 2v3M4 5h8v2.5a4 4 0 0 1-8 0ZM8 11.5V14",
  connections: "M2.5 5h10.5l-2.5-2.5M13.5 11H3l2.5 2.5",
  statistics: "M1.5 8.5h3l2-5.5 3 10 2-4.5h3",
  lock: "M3.5 7h9v6.5h-9ZM5.5 7V5a2.5 2.5 0 0 1 5 0v2",
  leave: "M6.5 2.5H3v11h3.5M7 8h7l-2.5-2.5M14 8l-2.5 2.5",
  search: "M7 2.5a4.5 4.5 0 1 0 0 9 4.5 4.5 0 0 0 0-9ZM10.3 10.3l3.2 3.2",
  alert: "M8 2 14.5 13.5h-13ZM8 6.5v3M8 11.5v.01",
  keyboard: "M1.5 4h13v8h-13ZM4.5 6.7v.01M6.8 6.7v.01M9.2 6.7v.01M11.5 6.7v.01M5.5 9.5h5",
  close: "M4 4l8 8M12 4l-8 8",
  check: "M3 8.5 6.5 12 13 4.5",
  copy: "M5.5 5.5h8v8h-8ZM2.5 10.5v-8h8",
  download: "M8 2.5v8L5 7.5M8 10.5l3-3M2.5 13.5h11",
  play: "M4.5 3v10L13 8Z",
  pause: "M5.5 3v10M10.5 3v10",
  down: "M8 3v10L4 9M8 13l4-4",
  shield: "M8 1.8 13 3.5V8c0 3-2.2 5.2-5 6.2C5.2 13.2 3 11 3 8V3.5ZM5.8 8l1.6 1.6 2.8-3.2",
  prompt: "M2.5 3h11v8H7l-3 2.5V11H2.5Z",
  text: "M3 4h10M3 8h10M3 12h6",
  tool: "M6 4 2 8l4 4M10 4l4 4-4 4",
  worker: "M3 8h10L9 4M13 8l-4 4",
  system: "M8 2a6 6 0 1 0 0 12A6 6 0 0 0 8 2ZM8 2v12M8 5h3M8 8h6M8 11h3",
  light: "M8 5.5a2.5 2.5 0 1 0 0 5 2.5 2.5 0 0 0 0-5ZM8 1.5V3M8 13v1.5M1.5 8H3M13 8h1.5M3.4 3.4l1 1M11.6 11.6l1 1M3.4 12.6l1-1M11.6 4.4l1-1",
  dark: "M13.5 9.5A6 6 0 1 1 6.5 2.5a5 5 0 0 0 7 7Z",
};

export type IconName = keyof typeof paths;

export function Icon({ name }: { name: IconName }) {
  return <svg class="icon" viewBox="0 0 16 16" aria-hidden="true"><path d={paths[name]} /></svg>;
}
