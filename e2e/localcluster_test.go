//go:build unix

package e2e

import (
	"errors"
	"io"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/annal-project/annal/internal/wstest"
)

func TestLocalClusterOutlivesANodeAndLeavesNothing(t *testing.T) {
	t.Parallel()
	launcher, said := filepath.Join(t.TempDir(), "localcluster"), new(output)
	if printed, err := exec.Command("go", "build", "-buildvcs=false", "-o", launcher, "../internal/localcluster").CombinedOutput(); err != nil {
		t.Fatalf("build: %v\n%s", err, printed)
	}
	cmd := exec.CommandContext(t.Context(), launcher, program)
	cmd.Stdout, cmd.Stderr, cmd.Cancel = said, said, func() error { return cmd.Process.Signal(os.Interrupt) }
	keyboard, err := cmd.StdinPipe()
	must(t, errors.Join(err, cmd.Start()))
	t.Cleanup(func() {
		if _ = cmd.Wait(); t.Failed() {
			t.Log(said)
		}
	})
	find := func(pattern string, count int) (found []string) {
		wstest.Eventually(t, "it prints "+pattern, func() bool {
			found = nil
			for _, match := range regexp.MustCompile(pattern).FindAllStringSubmatch(said.String(), -1) {
				found = append(found, match[1])
			}
			return len(found) >= count
		})
		return found
	}
	signal := func(pid string, signal syscall.Signal) error {
		number, err := strconv.Atoi(pid)
		must(t, err)
		return syscall.Kill(number, signal)
	}

	servers := find(`ANNAL_SERVER=(\S+)\n`, 1)[0]
	must(t, signal(find(`kill -9 (\d+) `, 1)[0], syscall.SIGKILL))
	find(`node 1  (has stopped)`, 1)
	succeed(t, "pub", "room", "hello", "--server", servers)
	_, err = io.WriteString(keyboard, "\n")
	must(t, err)
	pids := find(`pid (\d+) `, 4)
	first, _, _ := strings.Cut(servers, ",")
	(&server{t: t, addr: first}).wantTexts("room", "hello")

	must(t, errors.Join(cmd.Process.Signal(os.Interrupt), cmd.Wait()))
	for _, pid := range pids {
		if signal(pid, 0) == nil {
			t.Errorf("process %s is still running", pid)
		}
	}
	if _, err := os.Stat(find(`Starting in (.+), which`, 1)[0]); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("its folder is left: %v", err)
	}
}
