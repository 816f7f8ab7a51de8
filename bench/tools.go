package main

import (
	"context"
	"debug/buildinfo"
	"errors"
	"fmt"
	"log"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime/debug"
	"strings"
)

// toolsDir holds the servers' binaries. It is relative to this module's folder.
const toolsDir = ".tools"

// A tool finds a server's binary, installing it into dir if need be.
type tool func(ctx context.Context, dir string) (binary, error)

type binary struct{ path, version string }

func (b binary) String() string { return filepath.Base(b.path) + " " + b.version }

func install(ctx context.Context, t tool) (binary, error) {
	if _, err := os.Stat("../cmd/annal"); err != nil {
		return binary{}, fmt.Errorf("run this from the bench folder of Annal's source: %w", err)
	}
	dir, err := filepath.Abs(toolsDir)
	if err != nil {
		return binary{}, err
	}
	if err := os.MkdirAll(dir, 0o750); err != nil {
		return binary{}, err
	}
	return t(ctx, dir)
}

// annalTool builds the working tree, every time.
func annalTool(ctx context.Context, dir string) (binary, error) {
	path := filepath.Join(dir, "annal")
	if _, err := output(ctx, nil, "go", "-C", "..", "build", "-o", path, "./cmd/annal"); err != nil {
		return binary{}, err
	}
	version, err := output(ctx, nil, "git", "describe", "--always", "--dirty")
	if err != nil {
		version = "(not a git checkout)"
	}
	return binary{path, version}, nil
}

// goTool installs the command name from one version of a module.
func goTool(name, module, version string) tool {
	return func(ctx context.Context, dir string) (binary, error) {
		b := binary{filepath.Join(dir, name), version}
		if info, err := buildinfo.ReadFile(b.path); err == nil && info.Main.Version == version {
			return b, nil
		}
		log.Printf("building %s %s, which takes a few minutes the first time", name, version)
		_, err := output(ctx, []string{"GOBIN=" + dir}, "nice", "go", "install", module+"@"+version)
		return b, err
	}
}

func redisTool(ctx context.Context, dir string) (binary, error) {
	path, err := exec.LookPath("redis-server")
	if err != nil {
		path = filepath.Join(dir, "redis-server")
		if _, err := os.Stat(path); err != nil {
			if err := installRedis(ctx, path); err != nil {
				return binary{}, err
			}
		}
	}
	banner, err := output(ctx, nil, path, "--version")
	return binary{path, regexp.MustCompile(`\d+\.\d+\.\d+`).FindString(banner)}, err
}

// installRedis gets Debian's Redis without its system service. The package redis-server holds only that service and a
// link to the binary, which is in redis-tools and acts on the name it is called by. So we make the link ourselves.
func installRedis(ctx context.Context, link string) error {
	const debianBinary = "/usr/bin/redis-check-rdb"
	if _, err := os.Stat(debianBinary); err != nil {
		if _, err := exec.LookPath("apt-get"); err != nil || os.Geteuid() != 0 {
			return errors.New("redis-server is not on the PATH: install it (on Debian or Ubuntu, " +
				"`sudo apt-get install redis-tools` is enough), or leave redis out of -systems")
		}
		log.Print("installing Redis with apt-get")
		for _, args := range [][]string{{"update"}, {"install", "-y", "--no-install-recommends", "redis-tools"}} {
			if _, err := output(ctx, []string{"DEBIAN_FRONTEND=noninteractive"}, "apt-get", args...); err != nil {
				return err
			}
		}
	}
	if err := os.Symlink(debianBinary, link); !errors.Is(err, os.ErrExist) {
		return err
	}
	return nil
}

// output runs a command and returns what it printed.
func output(ctx context.Context, env []string, name string, args ...string) (string, error) {
	cmd := exec.CommandContext(ctx, name, args...)
	cmd.Env = append(os.Environ(), env...)
	out, err := cmd.CombinedOutput()
	if err != nil {
		return "", fmt.Errorf("%s: %w\n%s", strings.Join(cmd.Args, " "), err, out)
	}
	return strings.TrimSpace(string(out)), nil
}

// clientVersions names the peers' client libraries in this build.
func clientVersions() []string {
	info, ok := debug.ReadBuildInfo()
	if !ok {
		return nil
	}
	var versions []string
	for _, dep := range info.Deps {
		if name := regexp.MustCompile(`go-redis|nats\.go|centrifuge-go`).FindString(dep.Path); name != "" {
			versions = append(versions, name+" "+dep.Version)
		}
	}
	return versions
}
