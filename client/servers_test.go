package client

import (
	"context"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/annal-project/annal/internal/testserver"
	"github.com/annal-project/annal/protocol/mtw"
)

// answering returns a server that gives every request one answer, and its count of them.
func answering(t *testing.T, status int, body string) (string, *atomic.Int64) {
	asked := new(atomic.Int64)
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		if asked.Add(1); status == 0 {
			panic(http.ErrAbortHandler)
		}
		w.WriteHeader(status)
		_, _ = w.Write([]byte(body))
	}))
	t.Cleanup(server.Close)
	return server.URL, asked
}

// withDeadHosts stands in for a network on which one host refuses connections and another is silent.
func withDeadHosts(t *testing.T) Options {
	transport := &http.Transport{DialContext: func(ctx context.Context, network, address string) (net.Conn, error) {
		switch address {
		case "refusing.invalid:7741":
			return nil, &net.OpError{Op: "dial", Err: syscall.ECONNREFUSED}
		case "silent.invalid:7741":
			<-t.Context().Done()
			return nil, context.Canceled
		}
		return new(net.Dialer).DialContext(ctx, network, address)
	}}
	t.Cleanup(transport.CloseIdleConnections)
	return Options{HTTPClient: &http.Client{Transport: transport}}
}

func unconnected(t *testing.T, opts Options, servers ...string) *Client {
	c, err := New(strings.Join(servers, ", "), opts)
	must(t, err)
	t.Cleanup(func() { _ = c.Close() })
	return c
}

func TestAnyRequestPassesServersThatItCannotReach(t *testing.T) {
	t.Parallel()
	s := testserver.Start(t)
	servers := []string{"refusing.invalid", "silent.invalid", s.Addr}
	publish(t, unconnected(t, withDeadHosts(t), servers...), "a", "one")
	erased, err := unconnected(t, withDeadHosts(t), servers...).EraseChannel(patient(t), "a")
	if err != nil || erased.Records != 1 {
		t.Errorf("got %+v, %v", erased, err)
	}
}

func TestOnlyHarmlessRequestsAreSentToASecondServer(t *testing.T) {
	const run = "01KCX0J5T2000000000YKQ3W8D"
	for name, test := range map[string]struct {
		call    func(*Client) error
		repeats bool
	}{
		"read":            {func(c *Client) error { _, err := c.Unread(patient(t), "a"); return err }, true},
		"revoke":          {func(c *Client) error { return c.Revoke(patient(t), "user-1") }, true},
		"erase channel":   {func(c *Client) error { _, err := c.EraseChannel(patient(t), "a"); return err }, false},
		"erase principal": {func(c *Client) error { _, err := c.ErasePrincipal(patient(t), "user-1"); return err }, false},
		"answer tool":     {func(c *Client) error { return c.AnswerTool(patient(t), run, ToolResult{ID: "c"}) }, false},
	} {
		for _, status := range []int{0, http.StatusServiceUnavailable} {
			bad, askedBad := answering(t, status, `{"reason":"outcome_unknown"}`)
			good, askedGood := answering(t, http.StatusOK, `{}`)
			c := unconnected(t, Options{}, bad, good)
			if err := test.call(c); (err == nil) != test.repeats || (askedGood.Load() == 1) != test.repeats {
				t.Errorf("%s, %d: got %v, and the second server had %d requests", name, status, err, askedGood.Load())
			}
			if err := test.call(c); err != nil || askedBad.Load() != 1 {
				t.Errorf("%s, %d: the next call got %v, and the first server had %d requests", name, status, err, askedBad.Load())
			}
		}
	}
}

func TestARefusalIsFinalAndEachServerIsAskedOnce(t *testing.T) {
	first, askedFirst := answering(t, http.StatusServiceUnavailable, `{"reason":"unavailable"}`)
	second, _ := answering(t, http.StatusForbidden, `{"reason":"forbidden"}`)
	third, askedThird := answering(t, http.StatusServiceUnavailable, `{"reason":"unavailable"}`)
	_, err := unconnected(t, Options{}, first, second, third).Cluster(patient(t))
	expectRefusal(t, err, "forbidden")
	_, err = Dial(patient(t), first+","+third, Options{})
	if expectRefusal(t, err, "unavailable"); askedFirst.Load() != 2 || askedThird.Load() != 1 {
		t.Errorf("the servers had %d and %d requests", askedFirst.Load(), askedThird.Load())
	}
}

func TestSocketMovesOnAfterA503(t *testing.T) {
	s := testserver.Start(t)
	for _, reason := range []string{"unavailable", "outcome_unknown"} {
		cutOff := scriptedServer(t, func(e *mtw.Envelope) []string {
			if e.Type == mtw.TypeConnect {
				return []string{scriptedAck}
			}
			return []string{`{"type":"error","ref_id":"REF","channel":"` + reason + `","payload":{"kind":"Json","data":{"code":503,"reason":"` + reason + `"}}}`}
		})
		sub := subscribe(t, dial(t, cutOff+","+s.Addr, Options{}), reason, SubscribeOptions{})
		publishNumbers(t, dial(t, cutOff+","+s.Addr, Options{}), reason, 1, 3)
		expectNumbers(t, sub, 1, 3)
	}
}

func TestBadAddressInAListIsNumberedAndNotQuoted(t *testing.T) {
	for _, list := range []string{"a,", "a,,b", "a,http://user:secret@b"} {
		if _, err := New(list, Options{}); err == nil || !strings.HasPrefix(err.Error(), "address 2 of ") || strings.Contains(err.Error(), "secret") {
			t.Errorf("%s: got %v", list, err)
		}
	}
}

func TestBackoffStaysShortOnlyForTheLengthOfAnElection(t *testing.T) {
	const s = time.Second
	for _, test := range []struct{ backoff, least, troubledFor, want time.Duration }{
		{s / 10, s / 10, s, s / 10}, {3 * s, s / 10, 9 * s, electionBackoff}, {4 * s, 2 * s, 9 * s, 2 * s}, {3 * s, s / 10, time.Minute, 3 * s},
	} {
		if got := duringElection(test.backoff, test.least, test.troubledFor); got != test.want {
			t.Errorf("%+v: got %v", test, got)
		}
	}
}
