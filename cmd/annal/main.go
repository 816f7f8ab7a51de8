// Command annal is the Annal server and its command-line client.
package main

import (
	"os"

	"github.com/annal-project/annal/internal/cli"
)

func main() {
	os.Exit(cli.Main())
}
