package broker

import (
	"cmp"
	"context"
	"errors"
	"io"
	"time"
)

// Stream is a replicated sequence of messages, numbered from 1 without gaps. It is all
// that a cluster's nodes share. Its methods may be called concurrently.
type Stream interface {
	// Bounds returns the first and last numbers held, with first = last+1 if there are none. It
	// waits for an answer. A stream that does not exist is created, or else is [ErrDisagrees].
	Bounds(ctx context.Context, create bool) (first, last uint64, err error)
	// MaxMessage is the size of the largest message that Append takes.
	MaxMessage() int
	// Append returns once a quorum has the message. After an error it may yet be stored.
	Append(ctx context.Context, message []byte) (number uint64, err error)
	// Follow passes deliver each message from a number on, and waits out any outage. It
	// returns deliver's error or ctx's, or one that wraps [ErrBehind] or [ErrDisagrees].
	Follow(ctx context.Context, from uint64, deliver func(number uint64, message []byte) error) error
	// Trim drops the messages before a number.
	Trim(ctx context.Context, before uint64) error
	// OfferCopies answers other nodes' FetchCopy with what write writes, until ctx ends.
	OfferCopies(ctx context.Context, write func(context.Context, io.Writer) error)
	// FetchCopy writes to w what one of the other nodes offers.
	FetchCopy(ctx context.Context, w io.Writer) error
}

var (
	// ErrBehind says that the stream no longer has what a node needs next. Opening the
	// data folder again replaces its log with a copy of another node's.
	ErrBehind = errors.New("this node is behind the start of the stream")
	// ErrDisagrees says that a node's log is not what the stream leads to.
	ErrDisagrees = errors.New("this node's log disagrees with the cluster's stream")
)

// ClusterOptions make a broker one node of a cluster. A zero field takes its default.
type ClusterOptions struct {
	// Stream orders every node's commands. Without it the broker is alone.
	Stream Stream
	// WriteTimeout is how long the stream may make no progress before writes are refused, by default 3 seconds.
	WriteTimeout time.Duration
	// NodeTimeout is the silence after which a node is taken to be gone, by default 10 seconds.
	NodeTimeout time.Duration
	// The stream keeps what every node has applied for KeepFor, by default an hour, or
	// up to KeepBytes, by default 1 GiB, so that a node that returns needs no copy.
	KeepFor   time.Duration
	KeepBytes uint64
	// OnHalt is called, and must not block, if the node stops following the stream for good.
	OnHalt func(why error)

	beat time.Duration // set only by tests
}

func (o ClusterOptions) withDefaults() ClusterOptions {
	o.WriteTimeout, o.NodeTimeout = cmp.Or(o.WriteTimeout, 3*time.Second), cmp.Or(o.NodeTimeout, 10*time.Second)
	o.KeepFor, o.KeepBytes = cmp.Or(o.KeepFor, time.Hour), cmp.Or(o.KeepBytes, 1<<30)
	return o
}

func (o ClusterOptions) heartbeat() time.Duration {
	return cmp.Or(o.beat, min(o.NodeTimeout/10, time.Second))
}

// ClusterStatus is the cluster as one node sees it.
type ClusterStatus struct {
	Node string `json:"node"`
	// Ready is false while the node refuses writes.
	Ready bool `json:"ready"`
	// Applied is the last stream message that the node has applied, and Head its log's, as in [Report].
	Applied uint64       `json:"applied"`
	Head    string       `json:"head"`
	Peers   []PeerStatus `json:"peers"`
}

// PeerStatus is another node, as of the last that was heard from it.
type PeerStatus struct {
	Node    string    `json:"node"`
	Head    string    `json:"head"`
	HeardAt time.Time `json:"heard_at"`
}

// Cluster returns the cluster's status, or nil for a broker that is alone.
func (b *Broker) Cluster() *ClusterStatus {
	n := b.node
	if n == nil {
		return nil
	}
	head := b.log.Head()
	return &ClusterStatus{
		Node: n.id, Ready: b.Ready() == nil, Applied: n.applied.Load(), Head: formatHead(head.Position(), head.Chain), Peers: n.peers.list(),
	}
}

// Cluster is [Broker.Cluster], for admins.
func (s *Session) Cluster() (*ClusterStatus, error) {
	if err := s.admitAdmin("see the cluster"); err != nil {
		return nil, s.Refuse("cluster", "", err)
	}
	if s.broker.node == nil {
		return nil, NotFound.Errorf("this server is not part of a cluster")
	}
	// It leaves no record, like the probes: asking each node for its head must not move it.
	return s.broker.Cluster(), nil
}

// Ready is [Broker.Err], and also says why a node that is cut off from its cluster's
// quorum refuses writes for now.
func (b *Broker) Ready() error {
	if err := b.Err(); err != nil || b.node == nil || !b.node.cutOff.Load() {
		return err
	}
	return errCutOff
}
