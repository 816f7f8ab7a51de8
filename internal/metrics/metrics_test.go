package metrics_test

import (
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/annal-project/annal/config"
	"github.com/annal-project/annal/internal/simfs"
	"github.com/annal-project/annal/internal/testserver"
	"github.com/annal-project/annal/internal/wstest"
)

const room = "/v1/channels/a-private-name/messages"

func public(c *config.Config) { c.Metrics.Public = true }

func parse(t *testing.T, r wstest.Response) map[string]float64 {
	t.Helper()
	if r.Status != 200 || strings.Contains(r.Body, "private") {
		t.Fatalf("got %d, or a name in a label:\n%s", r.Status, r.Body)
	}
	values := map[string]float64{}
	for line := range strings.Lines(r.Body) {
		if fields := strings.Fields(line); len(fields) == 2 {
			values[fields[0]], _ = strconv.ParseFloat(fields[1], 64)
		}
	}
	return values
}

// await scrapes until the series have the wanted values.
func await(t *testing.T, s *testserver.Server, want map[string]float64) (got map[string]float64) {
	t.Helper()
	defer func() {
		if t.Failed() {
			t.Logf("got %v\nwant %v", got, want)
		}
	}()
	wstest.Eventually(t, "the metrics are as wanted", func() bool {
		r, err := wstest.Try("GET", s.URL+"/metrics", "")
		if err != nil {
			return false // there may be no room for the connection yet
		}
		got = parse(t, r)
		for name, value := range want {
			if have, ok := got[name]; !ok || have != value {
				return false
			}
		}
		return true
	})
	return got
}

func TestValuesFollowTheServer(t *testing.T) {
	t.Parallel()
	disk := simfs.New()
	s := testserver.StartOn(t, disk, testserver.WithAuth, public)
	before := await(t, s, map[string]float64{"annal_healthy": 1, "annal_records_total": 0, `annal_refusals_total{reason="origin"}`: 0})
	token := "token=" + s.Token(map[string]any{"sub": "a-private-user", "publish": "a-private-name", "subscribe": "*"})
	for range 3 {
		wstest.Decode[any](t, wstest.Do(t, "POST", s.URL+room+"?"+token, strings.Repeat("x", 1000)), 201)
	}
	got := await(t, s, map[string]float64{
		"annal_records_total": 3, "annal_log_position": 3, "annal_log_segments": 1, "annal_batch_records_sum": 3,
		`annal_batch_records_bucket{le="1"}`: 3, "annal_commit_duration_seconds_count": 3, "annal_fsync_duration_seconds_count": 3,
	})
	if got["annal_log_bytes"] < before["annal_log_bytes"]+3000 || got["annal_index_lag_records"] > 3 || got["go_goroutines"] == 0 {
		t.Errorf("got %v", got)
	}

	p := wstest.Dial(t, s.Addr, wstest.Text, token)
	p.Subscribe("one")
	p.Subscribe("two")
	p.Ask(wstest.Message{Type: "publish", Channel: "one", Payload: wstest.TextPayload("hi")}, "error")
	wstest.Do(t, "GET", s.URL+room, "")
	wstest.Do(t, "GET", s.URL+room+"?token=wrong", "")
	wstest.Do(t, "GET", s.URL+room, "", "Origin: https://private.test")
	await(t, s, map[string]float64{
		"annal_connections": 1, "annal_subscriptions": 2, `annal_refusals_total{reason="forbidden"}`: 1,
		`annal_refusals_total{reason="unauthorized"}`: 2, `annal_refusals_total{reason="origin"}`: 1,
	})

	p.Drop()
	disk.SetHook(func(op simfs.Op) error { return map[simfs.Kind]error{simfs.Sync: syscall.EIO}[op.Kind] })
	wstest.Do(t, "POST", s.URL+room+"?"+token, "lost").Problem(t, 503, "unavailable")
	await(t, s, map[string]float64{"annal_connections": 0, "annal_subscriptions": 0, "annal_healthy": 0})
}

func TestAStuckReaderShowsAsLag(t *testing.T) {
	t.Parallel()
	s := testserver.Start(t)
	wstest.Dial(t, s.Addr, wstest.Text).Subscribe("room")
	await(t, s, map[string]float64{"annal_reader_lag_messages": 0})
	publisher := wstest.Dial(t, s.Addr, wstest.Text)
	wstest.Eventually(t, "the reader is behind", func() bool {
		publisher.Publish("room", strings.Repeat("x", 1<<20))
		return await(t, s, nil)["annal_reader_lag_messages"] >= 3
	})
}

func TestConnectionsOverTheLimitAreCounted(t *testing.T) {
	t.Parallel()
	s := testserver.Start(t, func(c *config.Config) { c.Limits.MaxConnections = 1 })
	p := wstest.Dial(t, s.Addr, wstest.Text)
	if _, err := wstest.Open(t, s.Addr, wstest.Text); err == nil {
		t.Fatal("a second connection was accepted")
	}
	p.Drop()
	if got := await(t, s, nil)[`annal_refusals_total{reason="max_connections"}`]; got < 1 {
		t.Errorf("counted %v", got)
	}
}

func TestMetricsAndProfilesAreForAdminsInGoodStanding(t *testing.T) {
	t.Parallel()
	s := testserver.Start(t, testserver.WithAuth)
	as := func(name, role string) string { return "?token=" + s.Token(map[string]any{"sub": name, "roles": role}) }
	revoked := as("former", "admin")
	wstest.Decode[any](t, wstest.Do(t, "POST", s.URL+"/v1/principals/former/revoke"+as("root", "admin"), ""), 200)
	for _, url := range []string{s.URL + "/metrics", s.URL + "/debug/pprof/"} {
		wstest.Do(t, "GET", url, "").Problem(t, 401, "unauthorized")
		wstest.Do(t, "GET", url+as("ada", "editor"), "").Problem(t, 403, "forbidden")
		wstest.Do(t, "GET", url+revoked, "").Problem(t, 401, "revoked")
		if r := wstest.Do(t, "GET", url+as("root", "admin"), ""); r.Status != 200 {
			t.Errorf("%s: an admin got %d", url, r.Status)
		}
	}
}
