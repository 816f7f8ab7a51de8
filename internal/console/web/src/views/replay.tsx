import { useEffect, useRef, useState } from "preact/hooks";
import { duration } from "../format";
import { Icon } from "../ui/icon";

/** A clock that runs through a run. Its `time` is undefined while the whole run is shown. */
export function useReplay(length: number) {
  const [time, setTime] = useState<number>();
  const [playing, setPlaying] = useState(false);
  const [speed, setSpeed] = useState(1);
  const end = useRef(length);
  end.current = length;
  useEffect(() => {
    if (!playing) return;
    let last = performance.now();
    const timer = setInterval(() => {
      const elapsed = performance.now() - last;
      last += elapsed;
      setTime((time) => (time === undefined || time + elapsed * speed >= end.current ? undefined : time + elapsed * speed));
    }, 33);
    return () => clearInterval(timer);
  }, [playing, speed]);
  useEffect(() => {
    if (time === undefined) setPlaying(false);
  }, [time === undefined]);
  return {
    ...{ time, playing, speed, setSpeed },
    seek: (to: number) => setTime(to < length ? to : undefined),
    toggle: () => {
      setTime(time ?? 0);
      setPlaying(!playing);
    },
  };
}

export function Player({ replay, length, ready }: { replay: ReturnType<typeof useReplay>; length: number; ready: boolean }) {
  const { time = length, playing, speed } = replay;
  return (
    <div class="player">
      <div class="controls">
        <button disabled={!ready} onClick={replay.toggle}><Icon name={playing ? "pause" : "play"} />{playing ? "Pause" : replay.time === undefined ? "Replay" : "Resume"}</button>
        <select aria-label="Speed" value={speed} onChange={(event) => replay.setSpeed(Number(event.currentTarget.value))}>
          {[1, 2, 4, 16, 64].map((times) => <option key={times} value={times}>{times}×</option>)}
        </select>
        <span class="muted">{replay.time !== undefined && `${duration(Math.round(time))} of `}{duration(length)}</span>
      </div>
      <input type="range" aria-label="Position" aria-valuetext={duration(time)} min={0} max={1000} value={length ? (time / length) * 1000 : 1000} onInput={(event) => replay.seek((event.currentTarget.valueAsNumber / 1000) * length)} />
    </div>
  );
}
