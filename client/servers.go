package client

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/http/httptrace"
	"net/url"
	"strings"
	"sync/atomic"
	"time"
)

// reachTimeout is how long a server may take to accept a connection while others are untried. A machine that is off
// refuses nothing, and would use up the whole of the caller's time.
const reachTimeout = 3 * time.Second

var errOutOfReach = fmt.Errorf("no connection within %v", reachTimeout)

// repetition says whether a request that one server may have acted on can be sent to another.
type repetition bool

const (
	atMostOnce repetition = false
	repeatable repetition = true
)

// servers are a cluster's nodes, or one server. The socket and the HTTP requests share the choice among them.
type servers struct {
	list    []url.URL // http or https, without /ws
	current atomic.Int64
}

func parseServers(text string) (*servers, error) {
	s := new(servers)
	addresses := strings.Split(text, ",")
	for i, address := range addresses {
		server, err := parseServer(strings.TrimSpace(address))
		if err != nil && len(addresses) > 1 {
			err = fmt.Errorf("address %d of %d: %w", i+1, len(addresses), err)
		}
		if err != nil {
			return nil, err
		}
		s.list = append(s.list, server)
	}
	return s, nil
}

// leave moves on from a server, unless another of its failures already has.
func (s *servers) leave(server *url.URL) {
	if i := s.current.Load(); server == &s.list[i] {
		s.current.CompareAndSwap(i, (i+1)%int64(len(s.list)))
	}
}

// try asks each server at most once, until one gives an answer that another would give too. It returns the last error.
// ask must see that its attempt is released.
func (s *servers) try(ctx context.Context, repeat repetition, ask func(*attempt) error) (err error) {
	first := int(s.current.Load())
	for i := range s.list {
		a := newAttempt(ctx, &s.list[(first+i)%len(s.list)], i+1 < len(s.list))
		if err = ask(a); !isServersFault(err) || errors.Is(ctx.Err(), context.Canceled) {
			return err
		}
		s.leave(a.server)
		if ctx.Err() != nil || repeat == atMostOnce && !a.sentNothing(err) {
			break
		}
	}
	return err
}

// isServersFault reports whether another server might do better. 502 and 504 come from a proxy in front of one.
func isServersFault(err error) bool {
	if refusal, ok := errors.AsType[*Error](err); ok {
		return refusal.Code >= http.StatusBadGateway && refusal.Code <= http.StatusGatewayTimeout
	}
	return err != nil
}

// An attempt is one request to one server.
type attempt struct {
	server *url.URL
	ctx    context.Context
	cancel context.CancelCauseFunc
	// reached says that the request was given a connection.
	reached atomic.Bool
}

func newAttempt(ctx context.Context, server *url.URL, othersLeft bool) *attempt {
	a := &attempt{server: server}
	a.ctx, a.cancel = context.WithCancelCause(ctx)
	if !othersLeft {
		return a
	}
	// The time runs from the transport's call, so one that reports nothing is never cut short.
	timer := time.AfterFunc(time.Hour, func() { a.cancel(errOutOfReach) })
	timer.Stop()
	a.ctx = httptrace.WithClientTrace(a.ctx, &httptrace.ClientTrace{
		GetConn: func(string) { timer.Reset(reachTimeout) },
		GotConn: func(httptrace.GotConnInfo) {
			a.reached.Store(true)
			timer.Stop()
		},
	})
	return a
}

func (a *attempt) release() { a.cancel(nil) }

func (a *attempt) sentNothing(err error) bool {
	network, _ := errors.AsType[*net.OpError](err)
	return !a.reached.Load() && (network != nil && network.Op == "dial" || errors.Is(context.Cause(a.ctx), errOutOfReach))
}
