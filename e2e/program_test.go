package e2e

import (
	"debug/buildinfo"
	"testing"
)

func TestProgramHoldsTheNATSClientAndNotTheServer(t *testing.T) {
	info, err := buildinfo.ReadFile(program)
	must(t, err)
	linked := map[string]bool{}
	for _, module := range info.Deps {
		linked[module.Path] = true
	}
	if !linked["github.com/nats-io/nats.go"] || linked["github.com/nats-io/nats-server/v2"] {
		t.Errorf("the program is built from %v", linked)
	}
}
