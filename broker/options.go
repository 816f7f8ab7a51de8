package broker

import (
	"cmp"
	"fmt"
	"log/slog"
	"time"

	"github.com/annal-project/annal/protocol/mtw"
	"github.com/annal-project/annal/wal"
)

// Options configure [Open]. The zero value is ready to use.
type Options struct {
	Logger *slog.Logger
	// FS replaces the disk under the log, and Now the clock.
	FS  wal.FS
	Now func() time.Time

	SegmentSize int64
	// MaxMessageSize bounds a payload with its metadata. It is at most, and by default, 10 MiB.
	MaxMessageSize int
	// MaxSubscriptions bounds one session's subscriptions. The default is 1,000.
	MaxSubscriptions int
	PrincipalLimits  PrincipalLimits
	MemberLimits     []MemberLimit

	// Retention bounds channels. Without a rule, a channel is kept for ever.
	Retention []RetentionRule
	// ActivityAge bounds the records that are not messages, such as connects and
	// reads. Zero keeps them for ever.
	ActivityAge time.Duration
	// SweepInterval is how often retention is applied, by default every minute.
	SweepInterval time.Duration

	Runs RunOptions
	// MaxMachineVersions bounds the versions of one state machine. Zero is no bound.
	MaxMachineVersions int

	Cluster  ClusterOptions
	Observer Observer
}

// Observer is told of events worth measuring. Its methods must not block.
type Observer interface {
	// Committed covers one batch, from its decision until readers could see it.
	Committed(records int, took time.Duration)
	// Synced covers one batch's write and fsync.
	Synced(took time.Duration)
	Refused(reason string)
}

func (o Options) withDefaults() Options {
	o.Logger = cmp.Or(o.Logger, slog.New(slog.DiscardHandler))
	o.MaxMessageSize = min(cmp.Or(o.MaxMessageSize, mtw.MaxFrameBody), mtw.MaxFrameBody)
	o.MaxSubscriptions = cmp.Or(o.MaxSubscriptions, 1000)
	o.SweepInterval = cmp.Or(o.SweepInterval, time.Minute)
	o.FS, o.Runs, o.Cluster = cmp.Or(o.FS, wal.Disk), o.Runs.withDefaults(), o.Cluster.withDefaults()
	limits := &o.PrincipalLimits
	limits.Rate, limits.Burst = cmp.Or(limits.Rate, 20_000), cmp.Or(limits.Burst, 50_000)
	limits.Connections, limits.Subscriptions = cmp.Or(limits.Connections, 10_000), cmp.Or(limits.Subscriptions, 100_000)
	if o.Now == nil {
		o.Now = time.Now
	}
	return o
}

func (o Options) check() error {
	for _, rule := range o.Retention {
		if err := checkPattern(rule.Pattern); err != nil {
			return fmt.Errorf("retention rule: %w", err)
		}
		if isReserved(rule.Pattern) && rule.Pattern != mdpEvents {
			return fmt.Errorf("retention rule: %q is the server's own; runs expire by Runs.MaxAge", rule.Pattern)
		}
	}
	for _, limit := range o.MemberLimits {
		if err := checkPattern(limit.Pattern); err != nil {
			return fmt.Errorf("member limit: %w", err)
		}
	}
	return nil
}
