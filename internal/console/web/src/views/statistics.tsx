import { bytes, count, duration, plural, roughly } from "../format";
import { samples } from "../samples";
import { useObserved } from "../store";
import { Chart } from "../ui/chart";
import { Facts, Header } from "../ui/layout";

export function Statistics() {
  const all = useObserved(samples).value;
  const stats = all.at(-1)?.stats;
  return (
    <div class="page">
      <Header title="Statistics" detail={<span class="muted">Sampled each second while the console is shown</span>} />
      {!stats ? <p class="loading">Loading…</p> : (
        <div class="scroll padded">
          <Facts
            class="tiles"
            of={{
              Records: <>{count(stats.position)}<small>{bytes(stats.log_bytes)} in {plural(stats.segments, "segment")}</small></>,
              Connections: <>{count(stats.connections)}<small>{plural(stats.subscriptions, "subscription")}</small></>,
              "Slowest reader": <>{count(stats.reader_lag)}<small>messages behind</small></>,
              "Free disk": stats.disk_bytes > 0 && <>{bytes(stats.disk_free_bytes)}<small>of {bytes(stats.disk_bytes)}</small></>,
              "Up for": <>{duration(stats.timestamp - stats.started_at)}<small>{stats.failure ? "refusing writes" : "accepting writes"}</small></>,
            }}
          />
          <div class="charts">
            <Chart title="Throughput" samples={all} format={(value) => `${roughly(value)}/s`} series={[{ name: "Records", of: (s) => s.records }, { name: "Fsyncs", of: (s) => s.fsyncs }]} />
            <Chart title="Fsync latency" samples={all} format={duration} floor={0.4} series={[{ name: "Mean", of: (s) => s.fsyncMean }, { name: "99% within", of: (s) => s.fsyncP99 }]} />
            <Chart title="Disk" samples={all} format={bytes} base={1024} series={[{ name: "Log", of: (s) => s.stats.log_bytes }]} />
            <Chart title="Connections" samples={all} format={count} series={[{ name: "Connections", of: (s) => s.stats.connections }, { name: "Subscriptions", of: (s) => s.stats.subscriptions }]} />
          </div>
        </div>
      )}
    </div>
  );
}
