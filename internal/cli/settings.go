package cli

import (
	"os"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/annal-project/annal/config"
)

const defaultConfigFile = "annal.yaml"

// configSource is where a command finds the server's settings.
type configSource struct {
	cmd   *cobra.Command
	file  string
	found bool // load took the default file
}

// addConfigSource gives cmd --config and a flag for each key.
func addConfigSource(cmd *cobra.Command, keys ...string) *configSource {
	s := &configSource{cmd: cmd}
	addFlag(cmd, &s.file, parseName, "config", "",
		"YAML, TOML or JSON `file` of settings (env ANNAL_CONFIG, default ./"+defaultConfigFile+" if it exists)")
	config.AddFlags(cmd.Flags(), keys...)
	// A setting's description may end in a link, which is for docs/configuration.md.
	cmd.Flags().VisitAll(func(f *pflag.Flag) { f.Usage, _, _ = strings.Cut(f.Usage, "; see [") })
	return s
}

func (s *configSource) load() (config.Config, error) {
	if s.file == "" && os.Getenv("ANNAL_CONFIG") == "" {
		// Lstat, so that a broken link is an error rather than open mode.
		if _, err := os.Lstat(defaultConfigFile); err == nil {
			s.file, s.found = defaultConfigFile, true
		}
	}
	cfg, err := config.Load(s.file, s.cmd.Flags())
	if err != nil {
		return cfg, usageError{err}
	}
	return cfg, nil
}

// addConfig is [addConfigSource] for a command without a logger. It returns the loader.
func addConfig(cmd *cobra.Command, keys ...string) func() (config.Config, error) {
	source := addConfigSource(cmd, keys...)
	return func() (config.Config, error) {
		cfg, err := source.load()
		if err == nil && source.found {
			notef(cmd, "using the settings in ./%s", defaultConfigFile)
		}
		return cfg, err
	}
}
