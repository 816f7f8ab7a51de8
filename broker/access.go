package broker

import (
	"slices"
	"strings"
	"time"

	"github.com/annal-project/annal/protocol/mtw"
)

// Principal is who a peer has proved to be, and what it may do. Whatever is not
// granted is denied.
type Principal struct {
	ID string
	// Admin may do everything, and has no limits of its own.
	Admin bool
	// Publish and Subscribe are channel names and patterns. Subscribe covers every
	// way of reading: history, listings, presence and read markers too.
	Publish, Subscribe []string
	// Serve is the channels whose requests it may answer, and as "agent.NAME" the
	// agents that it may be. To ask an agent takes Publish on that same name.
	Serve []string

	// Expires ends the session unless it is renewed. Zero means never.
	Expires time.Time
	// IssuedAt is when the credential was made. A revocation spares later ones.
	IssuedAt time.Time

	// Anonymous says that ID is shared, so that each connection is its own member.
	Anonymous bool
	// Service says that it is a program, which keeps no read markers unless it asks.
	Service bool
}

// isPerson reports whether subscribing and publishing should move its read markers.
func (p *Principal) isPerson() bool { return !p.Anonymous && !p.Service }

// isReserved names are the server's own. No pattern gives a right on them, but see [machineRight].
func isReserved(channel string) bool { return strings.HasPrefix(channel, "_") }

func covers(patterns []string, channel string) bool {
	return !isReserved(channel) && slices.ContainsFunc(patterns, func(pattern string) bool { return mtw.Match(pattern, channel) })
}

func (p *Principal) mayRead(channel string) bool {
	return p.Admin || covers(p.Subscribe, channel) || p.mayUse(channel, readMachine)
}

func (p *Principal) checkRead(channel string) error {
	if err := checkChannel(channel); err != nil {
		return err
	}
	if !p.mayRead(channel) {
		return Forbidden.Errorf("these credentials may not read %q", channel)
	}
	return nil
}

func (p *Principal) checkWrite(channel string) error {
	if err := checkChannel(channel); err != nil {
		return err
	}
	if isReserved(channel) {
		return Forbidden.Errorf("channel names that begin with \"_\" are the server's own")
	}
	if !p.Admin && !covers(p.Publish, channel) {
		return Forbidden.Errorf("these credentials may not publish to %q", channel)
	}
	return nil
}

func (p *Principal) checkAdmin(action string) error {
	if !p.Admin {
		return Forbidden.Errorf("only an admin may %s", action)
	}
	return nil
}

// readable returns names and patterns that together match just those channels of
// a pattern that the principal may read.
func (p *Principal) readable(pattern string) (scope []string) {
	if p.Admin {
		return []string{pattern}
	}
	if isMachineChannel(pattern) {
		return p.readableMachines(pattern)
	}
	// Patterns are subtrees, so two either nest or have nothing in common.
	for _, right := range p.Subscribe {
		if isReserved(right) {
			continue
		}
		if contains(right, pattern) {
			return []string{pattern}
		}
		if contains(pattern, right) {
			scope = append(scope, right)
		}
	}
	return scope
}

// contains reports whether outer matches every name that inner does.
func contains(outer, inner string) bool {
	switch {
	case outer == inner:
		return true
	case inner == "*":
		return false
	case strings.HasSuffix(inner, ".*"):
		return mtw.IsPattern(outer) && mtw.Match(outer, inner) // the "*" stands in for any name, being none
	case strings.HasSuffix(inner, ".**"):
		return mtw.IsPattern(outer) && mtw.Match(outer, strings.TrimSuffix(inner, ".**"))
	}
	return mtw.Match(outer, inner)
}
