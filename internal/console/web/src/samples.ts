import { get } from "./api";
import { Store } from "./store";
import type { Stats } from "./types";

const interval = 1000;
export const keptFor = 5 * 60_000;

/** One reading. Its rates cover the time since the one before, and are absent after a break. */
export interface Sample {
  stats: Stats;
  records?: number;
  fsyncs?: number;
  /** In milliseconds. The 99th percentile is the upper bound of its bucket. */
  fsyncMean?: number;
  fsyncP99?: number;
}

export const samples = new Store<Sample[]>([]);

function sampleOf(stats: Stats, last?: Stats): Sample {
  const seconds = (stats.timestamp - (last?.timestamp ?? 0)) / 1000;
  if (last?.started_at !== stats.started_at || seconds <= 0 || seconds > 10) return { stats };
  const fsyncs = stats.fsync.count - last.fsync.count;
  const sample = { stats, records: (stats.position - last.position) / seconds, fsyncs: fsyncs / seconds };
  if (fsyncs === 0) return sample;
  const fsyncMean = ((stats.fsync.sum - last.fsync.sum) / fsyncs) * 1000;
  const bucket = stats.fsync.buckets.find(({ count }, i) => count - (last.fsync.buckets[i]?.count ?? 0) >= fsyncs * 0.99);
  return { ...sample, fsyncMean, fsyncP99: bucket && bucket.le * 1000 };
}

/** Samples in every view, so that the charts have a past when they are opened. Returns how to stop. */
export function startSampling(): () => void {
  const stop = new AbortController();
  let timer: number | undefined;
  async function take() {
    const stats = document.hidden ? undefined : await get<Stats>(["stats"], {}, stop.signal).catch(() => undefined); // the page says when it is offline
    if (stop.signal.aborted) return;
    if (stats) {
      const kept = samples.value.filter((old) => old.stats.timestamp > stats.timestamp - keptFor && old.stats.timestamp < stats.timestamp);
      samples.set([...kept, sampleOf(stats, kept.at(-1)?.stats)]);
    }
    timer = setTimeout(() => void take(), interval);
  }
  void take();
  return () => {
    stop.abort();
    clearTimeout(timer);
    samples.set([]);
  };
}
