package broker

import (
	"cmp"
	"slices"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/annal-project/annal/protocol/mtw"
)

const (
	// keptDepartures is how far, at least, a listener may fall behind before it
	// is sent the whole member list again.
	keptDepartures = 1024
	// maxPresenceNews bounds the changes examined in one poll.
	maxPresenceNews = 512
)

// Member is a named user, or one connection that has no name of its own.
type Member struct {
	ConnID string `json:"conn_id,omitempty"`
	UserID string `json:"user_id,omitempty"`
}

// presence follows open subscriptions and is never logged, so a restart or a
// replay revives nobody. Like messages it is pulled: a room keeps one list of
// changes, and a listener only its place in it.
type presence struct {
	// share tells a cluster's other nodes, if there is one.
	share func(key, value string)

	mu    sync.Mutex
	rooms map[string]*room
}

type room struct {
	name      string
	members   map[Member]*occupant // keyed by UserID alone for a named user
	listeners map[*seat]struct{}
	changes   []presenceChange
	version   atomic.Uint64 // of the last change
	// forgotten is the version of the last departure dropped from changes.
	forgotten uint64
}

type occupant struct {
	Member
	key              Member
	seats, seatsHere int
	joined, left     uint64 // versions
}

type presenceChange struct {
	version uint64
	who     *occupant
}

// seat is one subscription's place in a room.
type seat struct {
	room *room
	who  *occupant
	wake func()
	// It has been told of the changes up to seen. Those who had left by
	// listedAt were never on its list.
	seen, listedAt uint64
	// stale says that its subscriber holds a list from another seat.
	stale bool
}

// MemberLimit bounds the members of each channel that matches Pattern, unless an
// earlier limit matches it too. Zero is no bound, and admins are always let in.
type MemberLimit struct {
	Pattern string
	Max     int
}

func (b *Broker) maxMembers(sub *Subscription) int {
	for _, limit := range b.opts.MemberLimits {
		if mtw.Match(limit.Pattern, sub.Name()) && !sub.session.principal.Load().Admin {
			return limit.Max
		}
	}
	return 0
}

func (p *presence) join(sub *Subscription, maxMembers int) (*seat, error) {
	who := Member{ConnID: sub.session.id}
	key := who
	if principal := sub.session.peer.Principal; !principal.Anonymous {
		who.UserID, key = principal.ID, Member{UserID: principal.ID}
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if r := p.rooms[sub.Name()]; r != nil && r.members[key] == nil && maxMembers > 0 && len(r.members) >= maxMembers {
		return nil, ChannelFull.Errorf("%q has its %d members", r.name, maxMembers)
	}
	r, o := p.occupy(sub.Name(), who, key)
	if o.seatsHere++; o.seatsHere == 1 && p.share != nil {
		p.share(seatKey(r.name, key), who.ConnID)
	}
	s := &seat{room: r, who: o, wake: sub.alarm.ring, listedAt: r.version.Load()}
	if sub.opts.Presence {
		r.listeners[s] = struct{}{}
	}
	return s, nil
}

func (p *presence) occupy(channel string, who, key Member) (*room, *occupant) {
	r := p.rooms[channel]
	if r == nil {
		if p.rooms == nil {
			p.rooms = map[string]*room{}
		}
		r = &room{name: channel, members: map[Member]*occupant{}, listeners: map[*seat]struct{}{}}
		p.rooms[r.name] = r
	}
	o := r.members[key]
	if o == nil {
		o = &occupant{Member: who, key: key}
		r.members[key], o.joined = o, r.record(o)
	}
	o.seats++
	return r, o
}

func seatKey(channel string, key Member) string {
	return sharedSeat + channel + "\x00" + key.UserID + "\x00" + key.ConnID
}

// onPeerSeat gives a member one seat for each other node that it is on.
func (p *presence) onPeerSeat(name, oldConnID, connID string) {
	channel, rest, _ := strings.Cut(name, "\x00")
	var key Member
	key.UserID, key.ConnID, _ = strings.Cut(rest, "\x00")
	p.mu.Lock()
	defer p.mu.Unlock()
	if oldConnID == "" {
		p.occupy(channel, Member{ConnID: connID, UserID: key.UserID}, key)
	} else if r := p.rooms[channel]; connID == "" {
		p.vacate(r, r.members[key])
	}
}

// succeed notes that a seat takes over from one whose news may be only half told.
func (p *presence) succeed(old, s *seat) {
	p.mu.Lock()
	defer p.mu.Unlock()
	s.stale = old.seen > 0 || old.stale
}

func (p *presence) leave(s *seat) {
	p.mu.Lock()
	defer p.mu.Unlock()
	r, o := s.room, s.who
	delete(r.listeners, s)
	if o.seatsHere--; o.seatsHere == 0 && p.share != nil {
		p.share(seatKey(r.name, o.key), "")
	}
	p.vacate(r, o)
}

func (p *presence) vacate(r *room, o *occupant) {
	if o.seats--; o.seats > 0 {
		return
	}
	if delete(r.members, o.key); len(r.members) == 0 {
		delete(p.rooms, r.name)
	}
	o.left = r.record(o)
	if departed := (len(r.changes) - len(r.members)) / 2; departed > 2*keptDepartures+len(r.members) {
		r.forgetOldDepartures()
	}
}

func (r *room) record(o *occupant) uint64 {
	version := r.version.Add(1)
	r.changes = append(r.changes, presenceChange{version, o})
	for s := range r.listeners {
		s.wake()
	}
	return version
}

func (r *room) forgetOldDepartures() {
	kept := 0
	for _, change := range slices.Backward(r.changes) {
		if change.version != change.who.left {
			continue
		}
		if kept++; kept > keptDepartures {
			r.forgotten = change.version
			break
		}
	}
	r.changes = slices.DeleteFunc(r.changes, func(c presenceChange) bool { return c.who.left != 0 && c.who.left <= r.forgotten })
}

// news appends what has changed since the seat last asked.
func (p *presence) news(s *seat, notices []Notice) []Notice {
	r := s.room
	if s.seen == r.version.Load() {
		return notices
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if s.stale || max(s.seen, s.listedAt) < r.forgotten {
		notices = append(notices, Notice{Event: EventPresenceReset, Channel: r.name})
		s.seen, s.listedAt, s.stale = 0, r.version.Load(), false
	}
	next, _ := slices.BinarySearchFunc(r.changes, s.seen+1, func(c presenceChange, version uint64) int { return cmp.Compare(c.version, version) })
	changes := r.changes[next:]
	if s.seen = r.version.Load(); len(changes) > maxPresenceNews {
		changes = changes[:maxPresenceNews]
		s.seen = changes[len(changes)-1].version
		s.wake()
	}
	for _, change := range changes {
		o, event := change.who, EventJoin
		if change.version == o.left {
			event = EventLeave
		}
		if o != s.who && (o.left == 0 || o.left > s.listedAt) {
			notices = append(notices, Notice{Event: event, Channel: r.name, Member: o.Member})
		}
	}
	return notices
}

func (p *presence) count(channel string) int {
	p.mu.Lock()
	defer p.mu.Unlock()
	if r := p.rooms[channel]; r != nil {
		return len(r.members)
	}
	return 0
}

// list returns the members in the order they joined.
func (p *presence) list(channel string) []Member {
	p.mu.Lock()
	defer p.mu.Unlock()
	members := []Member{}
	if r := p.rooms[channel]; r != nil {
		for _, change := range r.changes {
			if change.who.left == 0 {
				members = append(members, change.who.Member)
			}
		}
	}
	return members
}
