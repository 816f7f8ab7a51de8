package cli

import (
	"slices"
	"strings"

	"github.com/spf13/cobra"
)

// groupCommands arranges the help by topic. A command that is not named here is listed last.
func groupCommands(root *cobra.Command) {
	for _, group := range []struct{ title, commands string }{
		{"Server", "serve cluster init token key bench"},
		{"Messages", "pub sub history channels edit delete read inbox members"},
		{"Agents", "ask runs mcp"},
		{"Administration", "log kick revoke reinstate erase sweep"},
		{"Data", "export import mist backup restore verify repair"},
	} {
		root.AddGroup(&cobra.Group{ID: group.title, Title: group.title + ":"})
		for _, cmd := range root.Commands() {
			if slices.Contains(strings.Fields(group.commands), cmd.Name()) {
				cmd.GroupID = group.title
			}
		}
	}
}
