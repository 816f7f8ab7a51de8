package broker

import (
	"cmp"
	"maps"
	"slices"
)

// maxShownSubscriptions bounds the names listed for one connection.
const maxShownSubscriptions = 20

// Whoami returns the principal as it now stands.
func (s *Session) Whoami() (Principal, error) {
	return read(s, "", details{"action": "whoami"}, func(principal *Principal) (Principal, error) { return *principal, nil })
}

// ConnectionInfo describes a lasting session.
type ConnectionInfo struct {
	// ID is the source of its records in the log.
	ID        string `json:"id"`
	Principal string `json:"principal"`
	Door      string `json:"door"`
	Address   string `json:"address,omitempty"`
	UserAgent string `json:"user_agent,omitempty"`
	// ConnectedAt is in Unix milliseconds.
	ConnectedAt   int64 `json:"connected_at"`
	Subscriptions int   `json:"subscriptions"`
	// Channels are the first 20 of its subscriptions, by name.
	Channels []string `json:"channels"`
	// Serves are the channels that it answers, and as "agent.NAME" the agents that it is.
	Serves []string `json:"serves"`
}

// ConnectionPage is part of the list of connections, by principal and then by age.
type ConnectionPage struct {
	Connections []ConnectionInfo `json:"connections"`
	Total       int              `json:"total"`
	HasMore     bool             `json:"has_more"`
}

// Connections lists the lasting sessions of one principal, or of all if it is empty. It is for admins.
func (s *Session) Connections(of string, offset, limit int) (ConnectionPage, error) {
	return read(s, "", details{"action": "connections"}, func(principal *Principal) (ConnectionPage, error) {
		limit, err := pageSize(limit)
		if err = cmp.Or(principal.checkAdmin("list connections"), err); err != nil {
			return ConnectionPage{}, err
		}
		sessions := s.broker.accounts.lastingSessions(of)
		slices.SortFunc(sessions, func(a, b *Session) int {
			return cmp.Or(cmp.Compare(a.peer.Principal.ID, b.peer.Principal.ID), cmp.Compare(a.keptAt, b.keptAt), cmp.Compare(a.id, b.id))
		})
		rest := sessions[min(max(offset, 0), len(sessions)):]
		page := ConnectionPage{Connections: []ConnectionInfo{}, Total: len(sessions), HasMore: len(rest) > limit}
		for _, session := range rest[:min(limit, len(rest))] {
			page.Connections = append(page.Connections, session.describe())
		}
		return page, nil
	})
}

func (a *accounts) lastingSessions(of string) []*Session {
	if of != "" {
		return a.sessionsOf(of)
	}
	return a.allSessions()
}

func (s *Session) describe() ConnectionInfo {
	info := ConnectionInfo{
		ID: s.id, Principal: s.peer.Principal.ID, Door: doorNames[s.peer.Door], Address: s.peer.Address, ConnectedAt: s.keptAt,
		UserAgent: s.userAgent(), Channels: []string{}, Serves: []string{},
	}
	for _, w := range s.allWorkers() {
		name, _ := w.opts.right() // checked when it registered
		info.Serves = append(info.Serves, name)
	}
	slices.Sort(info.Serves)
	s.mu.Lock()
	names := slices.Collect(maps.Keys(s.subscriptions))
	s.mu.Unlock()
	slices.Sort(names)
	info.Subscriptions, info.Channels = len(names), append(info.Channels, names[:min(len(names), maxShownSubscriptions)]...)
	return info
}
