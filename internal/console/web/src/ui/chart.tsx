import { useLayoutEffect, useRef, useState } from "preact/hooks";
import { clock } from "../format";
import { keptFor, type Sample } from "../samples";

export interface Series {
  name: string;
  of: (sample: Sample) => number | undefined;
}

const [height, left, right, top, bottom] = [176, 64, 8, 8, 22];
const shortestSpan = 30_000;

/** The least round step, in units that grow by `base`, of which four cover a value. */
function stepFor(most: number, base: number): number {
  const unit = base ** Math.floor(Math.log(most / 4) / Math.log(base));
  const steps = base === 10 ? [1, 2, 5, 10] : [1, 2, 5, 10, 25, 50, 100, 250, 512, 1024];
  return unit * (steps.find((step) => step * unit * 4 >= most) ?? base);
}

interface Props {
  title: string;
  samples: Sample[];
  series: Series[];
  format: (value: number) => string;
  base?: 10 | 1024;
  /** The least that the axis goes up to. */
  floor?: number;
}

export function Chart({ title, samples, series, format, base = 10, floor = 4 }: Props) {
  const box = useRef<HTMLDivElement>(null);
  const [width, setWidth] = useState(400);
  const [pointer, setPointer] = useState<number>();
  useLayoutEffect(() => {
    const observer = new ResizeObserver(([entry]) => setWidth(entry?.contentRect.width ?? 400));
    if (box.current) observer.observe(box.current);
    return () => observer.disconnect();
  }, []);

  const end = samples.at(-1)?.stats.timestamp ?? 0;
  const span = Math.min(Math.max(end - (samples[0]?.stats.timestamp ?? 0), shortestSpan), keptFor);
  const step = stepFor(Math.max(floor, ...series.flatMap(({ of }) => samples.map((sample) => of(sample) ?? 0))), base);
  const xAt = (time: number) => width - right - ((end - time) / span) * (width - left - right);
  const x = (sample: Sample) => xAt(sample.stats.timestamp);
  const y = (value: number) => height - bottom - (value / (step * 4)) * (height - top - bottom);
  const pointed = pointer === undefined ? undefined : samples.find((sample) => x(sample) >= pointer);

  /** A series as points, broken where sampling was. */
  function stretches({ of }: Series): [number, number][][] {
    const all: [number, number][][] = [[]];
    for (const sample of samples) {
      const value = of(sample);
      if (sample.records === undefined) all.push([]);
      if (value !== undefined) all.at(-1)?.push([x(sample), y(value)]);
    }
    return all.filter((points) => points.length > 0);
  }

  return (
    <figure class="card chart">
      <figcaption>
        <h2>{title}</h2>
        {pointed && <span class="muted">{clock(pointed.stats.timestamp)}</span>}
        {series.map(({ name, of }, i) => {
          const shown = pointed ?? samples.at(-1);
          const value = shown && of(shown);
          return <span key={name} class={`legend series-${i}`}>{name} <b>{value === undefined ? "–" : format(value)}</b></span>;
        })}
      </figcaption>
      <div ref={box}>
        <svg width="100%" height={height} role="img" aria-label={title} onPointerMove={(event) => setPointer(event.offsetX)} onPointerLeave={() => setPointer(undefined)}>
          {[0, 1, 2, 3, 4].map((i) => (
            <g key={i}>
              <path class="grid" d={`M${left} ${y(i * step)}H${width - right}`} />
              <text x={left - 8} y={y(i * step) + 4} text-anchor="end">{i === 0 ? "0" : format(i * step)}</text>
            </g>
          ))}
          {(["end", "middle", "start"] as const).map((anchor, i) => (
            <text key={anchor} x={xAt(end - (span * i) / 2)} y={height - 4} text-anchor={anchor}>{clock(end - (span * i) / 2)}</text>
          ))}
          {series.map((one, i) => (
            <g key={one.name} class={`series-${i}`}>
              {i === 0 && <path class="area" d={stretches(one).map((points) => `M${points[0]?.[0]} ${y(0)}L${points.join("L")}V${y(0)}Z`).join("")} />}
              <path class="line" d={stretches(one).map((points) => `M${points.join("L")}h0`).join("")} />
            </g>
          ))}
          {pointed && <path class="cursor" d={`M${x(pointed)} ${top}V${y(0)}`} />}
        </svg>
      </div>
    </figure>
  );
}
