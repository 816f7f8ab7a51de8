package server

import (
	"time"

	"github.com/annal-project/annal/broker"
	"github.com/annal-project/annal/config"
)

func brokerOptions(cfg config.Config) broker.Options {
	options := broker.Options{
		SegmentSize:    int64(cfg.Storage.SegmentSize),
		MaxMessageSize: int(cfg.Limits.MaxMessageSize), MaxSubscriptions: cfg.Limits.MaxSubscriptions,
		MaxMachineVersions: cfg.RCP.MaxVersions,
		PrincipalLimits:    broker.PrincipalLimits(cfg.Limits.Principal),
		ActivityAge:        time.Duration(cfg.Retention.Activity), SweepInterval: time.Duration(cfg.Retention.Interval),
		Runs: broker.RunOptions{
			Idle: time.Duration(cfg.Runs.Idle), RequestIdle: time.Duration(cfg.Runs.RequestIdle), ToolWait: time.Duration(cfg.Runs.ToolWait),
			Grace: time.Duration(cfg.Runs.Grace), MaxAge: time.Duration(cfg.Retention.Runs),
		},
	}
	for _, c := range cfg.Channels {
		if c.SetsRetention() {
			options.Retention = append(options.Retention, broker.RetentionRule{
				Pattern: c.Pattern, MaxAge: time.Duration(c.MaxAge), MaxCount: uint64(c.MaxCount), MaxBytes: uint64(c.MaxBytes),
			})
		}
		if c.MaxMembers > 0 {
			options.MemberLimits = append(options.MemberLimits, broker.MemberLimit{Pattern: c.Pattern, Max: c.MaxMembers})
		}
	}
	return options
}
