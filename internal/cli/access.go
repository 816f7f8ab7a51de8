package cli

import (
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/annal-project/annal/config"
	"github.com/annal-project/annal/internal/auth"
	"github.com/annal-project/annal/protocol/mtw"
)

func accessCommands() []*cobra.Command {
	return []*cobra.Command{initCommand(), tokenCommand(), keyCommand()}
}

// grantNames are the lists of a credential, named alike in claims and in settings.
var grantNames = []string{"roles", "publish", "subscribe", "serve"}

// addGrants defines the flags that say what a credential may do. The function
// returns the lists that are not empty, by their names in grantNames.
func addGrants(cmd *cobra.Command) func() map[string][]string {
	grants := map[string][]string{}
	repeatable := func(flag, list, usage string, check func(string) error) {
		cmd.Flags().Func(flag, usage+"; may be repeated", func(text string) error {
			grants[list] = append(grants[list], text)
			return check(text)
		})
	}
	admin := cmd.Flags().Bool("admin", false, "Allow everything")
	repeatable("role", "roles", "Give the role of this `name`, for auth.rules", auth.CheckID)
	repeatable("publish", "publish", "Allow publishing to the channels of this `pattern`", checkGrant)
	repeatable("subscribe", "subscribe", "Allow reading the channels of this `pattern`", checkGrant)
	repeatable("serve", "serve", "Allow answering requests on this `pattern`; agent.NAME for an agent's worker", checkGrant)
	return func() map[string][]string {
		if *admin && !slices.Contains(grants["roles"], auth.AdminRole) {
			grants["roles"] = append(grants["roles"], auth.AdminRole)
		}
		return grants
	}
}

func checkGrant(pattern string) error {
	switch {
	case strings.Contains(pattern, config.UserPlaceholder):
		return fmt.Errorf("%s has a meaning only in auth.rules", config.UserPlaceholder)
	case strings.Contains(pattern, "*,"):
		return errors.New("give the flag once for each pattern")
	}
	return mtw.ValidatePattern(pattern)
}

func tokenCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "token SUBJECT",
		Short: "Make a JWT with the server's secret",
		Long: `Make an HS256 JWT for the principal SUBJECT and print it. This needs the
server's settings, but not the server.`,
		Example: `  export ANNAL_TOKEN=$(annal token u1 --publish 'chat.*' --subscribe 'chat.*')`,
		Args:    arguments("SUBJECT"),
	}
	load, granted := addConfig(cmd), addGrants(cmd)
	var ttl time.Duration
	addFlag(cmd, &ttl, parseTimeout, "ttl", "1h", "The `duration` for which the token is valid")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		cfg, err := load()
		if err != nil {
			return err
		}
		now, grants := auth.IssueTime(), granted()
		claims := map[string]any{"sub": args[0], "iat": auth.NumericDate(now), "exp": auth.NumericDate(now.Add(ttl))}
		for name, list := range grants {
			claims[name] = list
		}
		token, err := auth.Sign(cfg.Auth, claims)
		if err != nil {
			return usageError{err}
		}
		if len(grants) == 0 && len(cfg.Auth.Rules) == 0 {
			notef(cmd, "this token allows nothing: add --publish, --subscribe or --admin, or set auth.rules")
		}
		_, err = fmt.Fprintln(cmd.OutOrStdout(), token)
		return err
	}
	return cmd
}

func keyCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "key NAME",
		Short: "Make an API key, and the entry for the server's settings",
		Long: `Make an API key for the principal NAME. The key goes to standard output and is
kept nowhere. The entry, which holds its hash, goes to standard error: add it to
the server's settings and restart the server.`,
		Example: `  annal key backend --publish 'orders.*' > backend.key`,
		Args:    arguments("NAME"),
	}
	granted := addGrants(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if err := auth.CheckID(args[0]); err != nil {
			return usagef("NAME %w", err)
		}
		key, grants := auth.NewAPIKey(), granted()
		if _, err := fmt.Fprintln(cmd.OutOrStdout(), key); err != nil {
			return err
		}
		if len(grants) == 0 {
			notef(cmd, "without --publish, --subscribe or --admin, the key has only the rights in auth.rules")
		}
		notef(cmd, "the key is shown only this once. Add this under auth.api_keys, and restart the server:")
		_, err := fmt.Fprint(cmd.ErrOrStderr(), keyEntry(args[0], key, grants))
		return err
	}
	return cmd
}

// keyEntry is an item of auth.api_keys, indented as 'annal init' writes them.
func keyEntry(name, key string, grants map[string][]string) string {
	quote := func(value any) []byte {
		text, _ := json.Marshal(value) // only strings; JSON is also YAML
		return escapeJSON(text)
	}
	entry := fmt.Appendf(nil, "    - name: %s\n      hash: %s\n", quote(name), auth.HashAPIKey(key))
	for _, list := range grantNames {
		if len(grants[list]) > 0 {
			entry = fmt.Appendf(entry, "      %s: %s\n", list, quote(grants[list]))
		}
	}
	return string(entry)
}
