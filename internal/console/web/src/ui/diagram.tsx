import { type EdgeLabel, Graph, type GraphLabel, layout, type NodeLabel, type Point } from "@dagrejs/dagre";
import { useMemo } from "preact/hooks";
import { clip, reveal } from "../content";
import { count, plural } from "../format";
import type { Definition } from "../types";

// Laying out more would stall the page, and nobody could read it.
const maxStates = 60;
const maxArrows = 150;
const [nodeHeight, lineHeight, maxLines] = [46, 14, 6];

const shorten = (text: string, length: number) => (text.length > length ? `${clip(text, length - 1)}…` : text);
const ruler = document.createElement("canvas").getContext("2d");

function widthOf(text: string, font: string): number {
  if (ruler) ruler.font = `${font} ${getComputedStyle(document.body).fontFamily}`;
  return ruler?.measureText(text).width ?? text.length * 8;
}

interface Arrow {
  from: string;
  to: string;
  lines: { text: string; guard?: boolean }[];
}

/** One arrow for each pair of states, with all the events between them. */
function arrowsOf(definition: Definition): Arrow[] {
  const arrows = new Map<string, Arrow>();
  for (const { from: sources, to, event, guard } of definition.transitions) {
    for (const from of [sources].flat()) {
      const arrow = arrows.get(`${from}\n${to}`) ?? { from, to, lines: [] };
      arrows.set(`${from}\n${to}`, arrow);
      arrow.lines.push({ text: shorten(reveal(event), 24) }, ...(guard ? [{ text: shorten(reveal(guard), 24), guard: true }] : []));
      if (arrow.lines.length > maxLines) arrow.lines.splice(maxLines - 1, Infinity, { text: "…" });
    }
  }
  return [...arrows.values()];
}

/** A smooth line from the first point to the last, bending at the others. */
function curve(points: Point[]): string {
  return points.map(({ x, y }, i) => {
    const next = points[i + 1];
    if (i === 0 || !next) return `${i === 0 ? "M" : "L"}${x} ${y}`;
    return i === points.length - 2 ? `Q${x} ${y} ${next.x} ${next.y}` : `Q${x} ${y} ${(x + next.x) / 2} ${(y + next.y) / 2}`;
  }).join("");
}

function draw(definition: Definition) {
  const { states } = definition;
  const arrows = arrowsOf(definition);
  if (states.length > maxStates || arrows.length > maxArrows) return undefined;
  // Nodes go by number: the library keeps them in plain objects, where some names are taken.
  const idOf = (state: string) => `s${states.indexOf(state)}`;
  const loopHeight = (state: string) => {
    const lines = arrows.find(({ from, to }) => from === state && to === state)?.lines.length;
    return lines ? 28 + lines * lineHeight : 0;
  };
  const graph = new Graph<GraphLabel, NodeLabel, EdgeLabel>().setGraph({ rankdir: "LR", nodesep: 28, ranksep: 44, edgesep: 16, marginx: 32, marginy: 20 });
  const labels = states.map((state) => shorten(reveal(state), 28));
  // A loop is drawn above its state, in room that the layout keeps for it.
  states.forEach((state, i) => graph.setNode(idOf(state), { width: Math.max(widthOf(labels[i] ?? "", "600 13px") + 28, 92), height: nodeHeight + 2 * loopHeight(state) }));
  for (const { from, to, lines } of arrows.filter(({ from, to }) => from !== to)) {
    graph.setEdge(idOf(from), idOf(to), { width: Math.max(...lines.map(({ text }) => widthOf(text, "500 11px"))) + 8, height: lines.length * lineHeight + 4, labelpos: "c" });
  }
  layout(graph);
  const boxOf = (state: string) => {
    const { x = 0, y = 0, width } = graph.node(idOf(state));
    return { x, y, width };
  };
  /** Where a line towards a point leaves a state's box. */
  const port = (state: string, towards: Point): Point => {
    const { x, y, width } = boxOf(state);
    return { x: x + (Math.sign(towards.x - x) * width) / 2, y: y + Math.max(-15, Math.min(15, (towards.y - y) / 3)) };
  };
  const edges = arrows.map((arrow) => {
    if (arrow.from === arrow.to) {
      const { x, y } = boxOf(arrow.from);
      const top = y - nodeHeight / 2;
      return { ...arrow, x, y: top - 26 - (arrow.lines.length * lineHeight) / 2, path: `M${x - 12} ${top}c-12-30 36-30 24 0` };
    }
    const { x = 0, y = 0, points = [] } = graph.edge(idOf(arrow.from), idOf(arrow.to));
    const bends = points.slice(1, -1);
    const [start, end] = [port(arrow.from, bends[0] ?? { x, y }), port(arrow.to, bends.at(-1) ?? { x, y })];
    // A single bend carries the label, so the line must pass through it.
    const path = bends.length === 1 ? `M${start.x} ${start.y}Q${(start.x + x) / 2} ${y} ${x} ${y}Q${(x + end.x) / 2} ${y} ${end.x} ${end.y}` : curve([start, ...bends, end]);
    return { ...arrow, x, y, path };
  });
  const { width = 0, height = 0 } = graph.graph();
  return { width, height, edges, nodes: states.map((state, i) => ({ state, label: labels[i], ...boxOf(state), final: !arrows.some(({ from }) => from === state) })) };
}

interface Props {
  definition: Definition;
  counts: Map<string, number>;
  /** The state that filters the instances. */
  chosen?: string;
  /** The states that one instance has been through, in order. */
  trail: string[];
  /** The link that chooses a state, or with "" none. */
  linkTo: (state: string) => string;
}

export function Diagram({ definition, counts, chosen, trail, linkTo }: Props) {
  const drawing = useMemo(() => draw(definition), [definition]);
  if (!drawing) return <p class="note">With {plural(definition.states.length, "state")} and {plural(definition.transitions.length, "transition")}, this machine is too large to draw. Its definition is below.</p>;
  const { width, height, nodes, edges } = drawing;
  const taken = (from: string, to: string) => trail.some((state, i) => state === from && trail[i + 1] === to);
  return (
    <div class="diagram">
      <svg viewBox={`0 0 ${width} ${height}`} style={{ maxWidth: `${width * 1.15}px`, minWidth: `${width * 0.7}px` }} role="group" aria-label="State diagram">
        {["head", "head-taken"].map((id) => (
          <marker key={id} id={id} viewBox="0 0 10 10" refX="9" refY="5" markerWidth="9" markerHeight="9" markerUnits="userSpaceOnUse" orient="auto"><path d="M0 1 10 5 0 9Z" /></marker>
        ))}
        {edges.map(({ from, to, path }, i) => <path key={i} class={taken(from, to) ? "arrow taken" : "arrow"} d={path} marker-end={taken(from, to) ? "url(#head-taken)" : "url(#head)"} />)}
        {edges.flatMap(({ x, y, lines }, edge) => lines.map(({ text, guard }, i) => (
          <text key={`${edge}.${i}`} class={guard ? "event guard" : "event"} x={x} y={y + (i - (lines.length - 1) / 2) * lineHeight + 4}>{text}</text>
        )))}
        {nodes.map(({ state, label, x, y, width, final }) => (
          <a key={state} class={`state ${final ? "final" : ""} ${state === trail.at(-1) ? "current" : ""}`} aria-current={state === chosen} href={linkTo(state === chosen ? "" : state)}>
            <title>{reveal(state)}</title>
            {state === definition.initial && <path class="arrow start" d={`M${x - width / 2 - 22} ${y}a2 2 0 1 0 0 .1h22`} marker-end="url(#head)" />}
            <rect x={x - width / 2} y={y - nodeHeight / 2} width={width} height={nodeHeight} rx={final ? nodeHeight / 2 : 8} />
            <text class="name" x={x} y={y - 2}>{label}</text>
            <text class="count" x={x} y={y + 14}>{count(counts.get(state) ?? 0)}</text>
          </a>
        ))}
      </svg>
    </div>
  );
}
