package mcp

import (
	"encoding/json"
	"errors"
	"slices"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/annal-project/annal/broker"
	"github.com/annal-project/annal/protocol/mdp"
)

const (
	// maxTargets bounds the clients of one callPaths.
	maxTargets = 100
	// maxListing bounds a list of clients or paths, as JSON.
	maxListing = 8 << 20
	// maxCopies bounds the data that one callPaths sends to several clients, and maxResults what it returns.
	maxCopies, maxResults = 32 << 20, 32 << 20
	timeLayout            = "2006-01-02T15:04:05.000Z"
)

// listing collects the items that a search keeps.
type listing struct {
	search string
	items  []json.RawMessage
	size   int
}

func newListing(search string) *listing {
	return &listing{search: strings.ToLower(strings.TrimSpace(search)), items: []json.RawMessage{}}
}

// add lists an object with further members, which win over its own.
func (l *listing) add(object any, further map[string]any) {
	if l.size > maxListing {
		return
	}
	var members map[string]json.RawMessage
	_ = json.Unmarshal(mdp.Encode(object), &members) // it is an object
	for name, value := range further {
		members[name] = mdp.Encode(value)
	}
	for _, value := range members {
		if l.search == "" || l.foundIn(value) {
			item := mdp.Encode(members)
			l.items, l.size = append(l.items, item), l.size+len(item)
			return
		}
	}
}

// foundIn looks at a string's text, and at any other value as JSON.
func (l *listing) foundIn(value json.RawMessage) bool {
	var text string
	if json.Unmarshal(value, &text) != nil {
		text = string(value)
	}
	return strings.Contains(strings.ToLower(text), l.search)
}

func (l *listing) as(name string) (any, error) {
	if l.size > maxListing {
		return nil, broker.TooLarge.Errorf("the list is over %d bytes; narrow it with search", maxListing)
	}
	return map[string]any{name: l.items}, nil
}

func listClients(c caller, arguments struct{ Search string }) (any, error) {
	clients, err := c.session.MDPClients()
	if err != nil {
		return nil, err
	}
	list := newListing(arguments.Search)
	for _, info := range clients {
		list.add(info.Client, map[string]any{
			"status": "online", "connection": info.Connection,
			"connectedAt": info.ConnectedAt.UTC().Format(timeLayout), "lastSeenAt": info.LastSeenAt.UTC().Format(timeLayout),
		})
	}
	return list.as("clients")
}

type pathFilter struct {
	ClientID string `json:"clientId"`
	Search   string `json:"search"`
	Depth    *int   `json:"depth"`
}

func listPaths(c caller, filter pathFilter) (any, error) {
	list := newListing(filter.Search)
	if filter.Depth == nil && list.search == "" {
		filter.Depth = new(1)
	}
	if filter.Depth != nil && *filter.Depth < 1 {
		return nil, c.session.Refuse("listPaths", "", errors.New("depth is at least 1"))
	}
	clients, err := c.session.MDPClients()
	if err != nil {
		return nil, err
	}
	for _, info := range clients {
		if filter.ClientID != "" && filter.ClientID != info.Client.ID {
			continue
		}
		for _, entry := range info.Client.Paths {
			if filter.Depth == nil || entry.Depth() <= *filter.Depth {
				list.add(entry, map[string]any{"clientId": info.Client.ID, "clientName": info.Client.Name})
			}
		}
	}
	return list.as("paths")
}

type oneCall struct {
	ClientID string `json:"clientId"`
	mdp.Call
}

func callPath(c caller, call oneCall) (any, error) {
	if call.ClientID == "" {
		return nil, c.session.Refuse("callPath", "", errors.New("clientId is needed"))
	}
	return c.session.Invoke(c.ctx, broker.Invocation{ClientID: call.ClientID, Call: call.Call})
}

type manyCalls struct {
	ClientIDs []string `json:"clientIds"`
	mdp.Call
}

type clientResult struct {
	ClientID string `json:"clientId"`
	mdp.Result
}

// callPaths gives each client an entry, so that one that is away does not hide what the others did.
func callPaths(c caller, calls manyCalls) (any, error) {
	targets, err := targetsOf(c, calls)
	if err != nil {
		return nil, err
	}
	results := make([]clientResult, len(targets))
	var (
		calling sync.WaitGroup
		size    atomic.Int64
	)
	for i, id := range targets {
		calling.Go(func() {
			result, err := c.session.Invoke(c.ctx, broker.Invocation{ClientID: id, Call: calls.Call})
			if size.Add(int64(len(mdp.Encode(result)))) > maxResults && err == nil {
				result, err = mdp.Result{}, broker.TooLarge.Errorf("the client answered, but the results are over %d bytes together; read this one from its run", maxResults)
			}
			if err != nil {
				result.Error = routingError(broker.AsError(err))
			}
			results[i] = clientResult{id, result}
		})
	}
	calling.Wait()
	return map[string]any{"results": results}, nil
}

func targetsOf(c caller, calls manyCalls) (targets []string, err error) {
	if err := calls.Check(); err != nil {
		return nil, c.session.Refuse("callPaths", "", err)
	}
	if targets = calls.ClientIDs; len(targets) == 0 {
		clients, err := c.session.MDPClients()
		if err != nil {
			return nil, err
		}
		for _, info := range clients {
			if _, _, found := info.Client.Paths.Match(calls.Method, calls.Path); found {
				targets = append(targets, info.Client.ID)
			}
		}
	}
	switch {
	case len(targets) == 0:
		err = broker.NotFound.Errorf("no MDP client has a path that matches %s %s", calls.Method, calls.Path)
	case len(targets) > maxTargets:
		err = broker.Limit.Errorf("one call goes to at most %d clients; name fewer in clientIds", maxTargets)
	case len(targets) > 1 && len(targets)*(len(calls.Query)+len(calls.Body)) > maxCopies:
		err = broker.TooLarge.Errorf("the copies of query and body are over %d bytes together; name fewer clients in clientIds", maxCopies)
	case len(slices.Compact(slices.Sorted(slices.Values(targets)))) < len(targets):
		err = errors.New("clientIds names a client twice")
	default:
		return targets, nil
	}
	return nil, c.session.Refuse("callPaths", "", err)
}

// routingCodes are the protocol's words for the server's reasons. Any other is a bad request.
var routingCodes = map[string]string{
	"not_found": "not_found", "deadline": "timeout", "no_worker": "timeout",
	"disconnected": "transport_error", "interrupted": "transport_error", "cancelled": "transport_error", "too_large": "transport_error",
	"limit": "not_ready", "unavailable": "not_ready", "internal": "not_ready",
}

func routingError(refusal *broker.Error) *mdp.Error {
	code, known := routingCodes[refusal.Reason]
	if !known {
		code = "bad_request"
	}
	return &mdp.Error{Code: code, Message: refusal.Message, Details: mdp.Encode(map[string]string{"reason": refusal.Reason})}
}
