package mist

import (
	"crypto/rand"
	"fmt"
	"net/http"
	"regexp"
	"strings"

	"github.com/annal-project/annal/broker"
)

// An envelope has no room for its route, so that travels in a header, and is kept in
// the stored message's metadata for the next hop.
const (
	viaHeader = "Annal-Via"
	maxHops   = 16
	nodeIDLen = 16
)

var (
	nodeID  = regexp.MustCompile(fmt.Sprintf(`^[A-Z2-7]{%d}$`, nodeIDLen))
	errLoop = &broker.Error{Code: http.StatusLoopDetected, Reason: "loop", Message: "this server has already forwarded this message"}
)

func newNodeID() string { return rand.Text()[:nodeIDLen] }

func parseVia(header string) (nodes []string, err error) {
	if header == "" {
		return nil, nil
	}
	for node := range strings.SplitSeq(header, ",") {
		if len(nodes) == maxHops || !nodeID.MatchString(node) {
			return nil, fmt.Errorf("%s must list at most %d servers", viaHeader, maxHops)
		}
		nodes = append(nodes, node)
	}
	return nodes, nil
}

// viaOf returns the header for a message's next hop. Any publisher can write metadata,
// so what is not a route is ignored.
func (d *Door) viaOf(m *broker.Message) string {
	via := textMember(m.Metadata, "mist_via")
	if nodes, _ := parseVia(via); nodes == nil {
		return d.node
	}
	return via + "," + d.node
}
