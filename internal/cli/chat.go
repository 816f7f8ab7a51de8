package cli

import "github.com/spf13/cobra"

func chatCommands() []*cobra.Command { return nil }
