package auth

import (
	"fmt"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/annal-project/annal/broker"
	"github.com/annal-project/annal/config"
	"github.com/annal-project/annal/protocol/mtw"
)

// AdminRole may do everything.
const AdminRole = "admin"

const maxIDSize = 255

// identity is what a credential itself says.
type identity struct {
	broker.Principal
	roles []string
}

// idEscaper makes an id one part of a channel name. No two ids give the same part.
var idEscaper = strings.NewReplacer(".", "~2E", "*", "~2A", "~", "~7E")

// CheckID says why id cannot name a principal, as the end of a sentence.
func CheckID(id string) error {
	if id == "" || len(id) > maxIDSize || !utf8.ValidString(id) || strings.ContainsFunc(id, unicode.IsControl) {
		return fmt.Errorf("must be 1 to %d bytes of UTF-8 without control characters", maxIDSize)
	}
	return nil
}

func (who identity) has(role string) bool { return slices.Contains(who.roles, role) }

func (who identity) withRules(rules []config.Rule) broker.Principal {
	p := who.Principal
	p.Admin = who.has(AdminRole)
	part := idEscaper.Replace(p.ID)
	for _, rule := range rules {
		if len(rule.Roles) == 0 || slices.ContainsFunc(rule.Roles, who.has) {
			p.Publish = grant(p.Publish, rule.Publish, part)
			p.Subscribe = grant(p.Subscribe, rule.Subscribe, part)
			p.Serve = grant(p.Serve, rule.Serve, part)
		}
	}
	return p
}

// grant leaves out a pattern that the id would spoil, or turn into one of the server's own.
func grant(rights, templates []string, id string) []string {
	rights = slices.Clip(rights) // an API key's are shared between its connections
	for _, template := range templates {
		pattern := strings.ReplaceAll(template, config.UserPlaceholder, id)
		if mtw.ValidatePattern(pattern) == nil && (pattern[0] != '_' || template[0] == '_') {
			rights = append(rights, pattern)
		}
	}
	return rights
}
