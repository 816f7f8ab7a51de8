// Bench compares Annal with Redis Streams, NATS JetStream and Centrifugo, and measures how Annal behaves as its log
// grows. It runs on Linux. See README.md for the method.
//
//	go run . [flags]
//	go run . growth [flags]
//	go run . runs [flags]
//	go run . rcp [flags]
//	go run . cluster [flags]
package main

import (
	"context"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"log"
	"os"
	"os/signal"
	"path/filepath"
	"runtime/debug"
	"runtime/pprof"
	"syscall"
)

// A command is one of the benchmarks.
type command interface {
	// define adds its flags; check is called once they are parsed.
	define(flags *flag.FlagSet)
	check() error
	run(ctx context.Context, env environment) (report, error)
}

// A report is written as JSON, and as Markdown that is laid out to read well in a terminal too.
type report interface{ markdown() string }

// An environment is what the commands are given.
type environment struct {
	dir        string // for data; removed afterwards
	profileDir string // for CPU profiles of Annal; empty for none
	machine    machine
}

func (e environment) profileFile(format string, args ...any) string {
	if e.profileDir == "" {
		return ""
	}
	return filepath.Join(e.profileDir, fmt.Sprintf(format, args...)+".prof")
}

func main() {
	log.SetFlags(0)
	// With its small heap the load generator would collect all the time, which would hurt the clients that allocate most.
	debug.SetGCPercent(400)
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	err := run(ctx, os.Args[1:])
	stop()
	if err != nil {
		log.Fatal("bench: ", err)
	}
}

func run(ctx context.Context, args []string) (err error) {
	var cmd command = new(comparison)
	name := "go run . [growth | runs | rcp | cluster]"
	named := map[string]command{"growth": new(growth), "runs": new(agentRuns), "rcp": new(transitions), "cluster": new(clustered)}
	if len(args) > 0 && named[args[0]] != nil {
		cmd, name, args = named[args[0]], "go run . "+args[0], args[1:]
	}
	var env environment
	flags := flag.NewFlagSet(name, flag.ExitOnError)
	parent := flags.String("dir", toolsDir, "keep data in a temporary folder under `DIR`, which chooses the disk")
	jsonFile := flags.String("json", "", "write every measurement to `FILE`")
	markdownFile := flags.String("markdown", "", "write the report to `FILE` too")
	cpuFile := flags.String("cpuprofile", "", "write a CPU profile of the load generator to `FILE`")
	flags.StringVar(&env.profileDir, "profile", "", "write CPU profiles of Annal's timed parts into `DIR`")
	cmd.define(flags)
	_ = flags.Parse(args) // exits on an error
	if flags.NArg() > 0 {
		return fmt.Errorf("unexpected argument %q: the commands are growth, runs, rcp and cluster, and they come before the flags", flags.Arg(0))
	}
	if err := errors.Join(cmd.check(), checkOutputs(*jsonFile, *markdownFile)); err != nil {
		return err
	}
	if env.profileDir != "" {
		if err := os.MkdirAll(env.profileDir, 0o750); err != nil {
			return err
		}
	}
	if env.dir, err = makeDataDir(*parent); err != nil {
		return err
	}
	defer func() { err = errors.Join(err, os.RemoveAll(env.dir)) }()
	if env.machine, err = describeMachine(env.dir); err != nil {
		return err
	}
	if *cpuFile != "" {
		f, err := os.Create(*cpuFile)
		if err != nil {
			return err
		}
		defer f.Close()
		if err := pprof.StartCPUProfile(f); err != nil {
			return err
		}
		defer pprof.StopCPUProfile()
	}

	result, err := cmd.run(ctx, env)
	if err != nil {
		return err
	}
	text := result.markdown()
	fmt.Print("\n", text)
	data, err := json.MarshalIndent(result, "", "  ")
	if err != nil {
		return err
	}
	return errors.Join(writeOutput(*markdownFile, text), writeOutput(*jsonFile, string(data)+"\n"))
}

func makeDataDir(parent string) (string, error) {
	parent, err := filepath.Abs(parent)
	if err != nil {
		return "", err
	}
	if err := os.MkdirAll(parent, 0o750); err != nil {
		return "", err
	}
	if parent, err = filepath.EvalSymlinks(parent); err != nil {
		return "", err
	}
	return os.MkdirTemp(parent, "data-")
}

// checkOutputs finds a mistyped folder before the run rather than after it.
func checkOutputs(files ...string) error {
	for _, file := range files {
		if _, err := os.Stat(filepath.Dir(file)); err != nil {
			return fmt.Errorf("cannot write %s: %w", file, err)
		}
	}
	return nil
}

func writeOutput(file, content string) error {
	if file == "" {
		return nil
	}
	return os.WriteFile(file, []byte(content), 0o644)
}
