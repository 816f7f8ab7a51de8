package cli

import (
	_ "embed"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"github.com/spf13/cobra"

	"github.com/annal-project/annal/internal/auth"
)

//go:embed init.yaml
var configTemplate string

// firstKeyName is not "admin", which people will want as the subject of a token.
const firstKeyName = "admin-key"

func initCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "init [FILE]",
		Short: "Write settings with fresh credentials",
		Long: `Write commented settings, with a fresh JWT secret and an admin's API key, to FILE
or ./annal.yaml. The key goes to standard output and is kept nowhere. A file that
exists is never replaced.`,
		Args: arguments("[FILE]"),
		RunE: func(cmd *cobra.Command, args []string) error {
			file, flag := defaultConfigFile, ""
			if len(args) > 0 {
				file, flag = args[0], " --config "+args[0]
			}
			if extension := strings.ToLower(filepath.Ext(file)); extension != ".yaml" && extension != ".yml" {
				return usagef("the file's name must end in .yaml or .yml")
			}
			key := auth.NewAPIKey()
			text := strings.NewReplacer("\r", "", "$SECRET", auth.NewSecret(),
				"$KEY", keyEntry(firstKeyName, key, map[string][]string{"roles": {auth.AdminRole}})).Replace(configTemplate)
			if err := createPrivate(file, text); err != nil {
				return err
			}
			notef(cmd, "wrote %s, which holds a secret: keep it out of version control", file)
			notef(cmd, "this is an admin's API key, shown only this once:")
			if _, err := fmt.Fprintln(cmd.OutOrStdout(), key); err != nil {
				return err
			}
			notef(cmd, "start the server:")
			notef(cmd, "  annal serve%s", flag)
			notef(cmd, "then, in another terminal:")
			notef(cmd, "  export ANNAL_TOKEN=$(annal token u1%s --publish 'chat.*' --subscribe 'chat.*')", flag)
			notef(cmd, "  annal pub chat.general hello")
			return nil
		},
	}
}

// createPrivate writes a new file that only its owner can read, whole or not at all.
func createPrivate(path, text string) error {
	f, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if errors.Is(err, fs.ErrExist) {
		return fmt.Errorf("%s already exists and was left as it is; name another file, or add a key with 'annal key'", path)
	} else if err != nil {
		return err
	}
	_, err = f.WriteString(text)
	if err = errors.Join(err, f.Sync(), f.Close()); err != nil {
		return errors.Join(err, os.Remove(path))
	}
	return nil
}
