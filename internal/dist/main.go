// Dist builds the release archives. "make dist" runs it from the module's root.
package main

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"flag"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"time"
)

const (
	mainPackage     = "./cmd/annal"
	versionVariable = "github.com/annal-project/annal/internal/cli.version"
	checksumFile    = "SHA256SUMS"
)

// shipped are the files and folders that go beside the binary.
var shipped = []string{"LICENSE", "README.md", "docs", "deploy"}

// A version goes into file names and into the linker's flags.
var validVersion = regexp.MustCompile(`^[0-9A-Za-z][0-9A-Za-z.+_-]*$`)

func main() {
	out := flag.String("out", "dist", "`folder` for the archives")
	version := flag.String("version", "", "version to stamp; by default what git describes")
	flag.Parse()
	if err := release(*out, *version, flag.Args()); err != nil {
		fmt.Fprintln(os.Stderr, "dist:", err)
		os.Exit(1)
	}
}

func release(out, version string, names []string) error {
	targets, err := parseTargets(names)
	if err != nil {
		return err
	}
	if version == "" {
		if version, err = output(exec.Command("git", "describe", "--tags", "--always", "--dirty")); err != nil {
			return fmt.Errorf("%w; outside a clone, set VERSION", err)
		}
	}
	if !validVersion.MatchString(version) {
		return fmt.Errorf("version %q must be letters, digits and . + _ -", version)
	}
	documents, err := readFiles(os.DirFS("."), shipped)
	if err != nil {
		return err
	}
	if err := os.MkdirAll(out, 0o755); err != nil {
		return err
	}
	var sums []byte
	for _, t := range targets {
		name, archive, err := t.archive(version, documents)
		if err == nil {
			err = os.WriteFile(filepath.Join(out, name), archive, 0o644)
		}
		if err != nil {
			return fmt.Errorf("%s/%s: %w", t.os, t.arch, err)
		}
		sums = fmt.Appendf(sums, "%x  %s\n", sha256.Sum256(archive), name)
		fmt.Println(filepath.Join(out, name))
	}
	return os.WriteFile(filepath.Join(out, checksumFile), sums, 0o644)
}

type target struct{ os, arch string }

func parseTargets(names []string) (targets []target, err error) {
	for _, name := range names {
		system, arch, _ := strings.Cut(name, "/")
		if system == "" || arch == "" {
			return nil, fmt.Errorf("target %q must be OS/ARCH, such as linux/amd64", name)
		}
		targets = append(targets, target{system, arch})
	}
	if len(targets) == 0 {
		return nil, errors.New("name at least one target, such as linux/amd64")
	}
	return targets, nil
}

func (t target) goCommand(args ...string) *exec.Cmd {
	cmd := exec.Command("go", args...)
	cmd.Env = append(os.Environ(), "CGO_ENABLED=0", "GOOS="+t.os, "GOARCH="+t.arch)
	return cmd
}

func (t target) archive(version string, documents []file) (name string, archive []byte, err error) {
	binary, err := t.build(version)
	if err != nil {
		return "", nil, err
	}
	notices, err := t.notices()
	if err != nil {
		return "", nil, err
	}
	program, extension, pack := "annal", ".tar.gz", packTar
	if t.os == "windows" {
		program, extension, pack = "annal.exe", ".zip", packZip
	}
	folder := strings.Join([]string{"annal", version, t.os, t.arch}, "_")
	files := append([]file{{program, 0o755, binary}, {"THIRD-PARTY-NOTICES.txt", 0o644, notices}}, documents...)
	archive, err = pack(folder, files, commitTime())
	return folder + extension, archive, err
}

func (t target) build(version string) ([]byte, error) {
	dir, err := os.MkdirTemp("", "annal-dist")
	if err != nil {
		return nil, err
	}
	defer os.RemoveAll(dir)
	binary := filepath.Join(dir, "annal")
	if _, err := output(t.goCommand("build", "-trimpath", "-ldflags", "-s -w -X "+versionVariable+"="+version, "-o", binary, mainPackage)); err != nil {
		return nil, err
	}
	return os.ReadFile(binary)
}

// commitTime dates an archive's entries, so that one commit always gives the same bytes.
func commitTime() time.Time {
	text, _ := output(exec.Command("git", "log", "-1", "--format=%ct")) // fails outside a clone
	seconds, err := strconv.ParseInt(text, 10, 64)
	if err != nil {
		return time.Date(2000, time.January, 1, 0, 0, 0, 0, time.UTC)
	}
	return time.Unix(seconds, 0).UTC()
}

func readFiles(fsys fs.FS, roots []string) (files []file, err error) {
	for _, root := range roots {
		err := fs.WalkDir(fsys, root, func(name string, entry fs.DirEntry, err error) error {
			if err != nil || entry.IsDir() {
				return err
			}
			data, err := fs.ReadFile(fsys, name)
			files = append(files, file{name, 0o644, data})
			return err
		})
		if err != nil {
			return nil, err
		}
	}
	return files, nil
}

func output(cmd *exec.Cmd) (string, error) {
	var complaint bytes.Buffer
	cmd.Stderr = &complaint
	text, err := cmd.Output()
	if err != nil {
		return "", fmt.Errorf("%s %s: %w: %s", cmd.Args[0], cmd.Args[1], err, bytes.TrimSpace(complaint.Bytes()))
	}
	return string(bytes.TrimSpace(text)), nil
}
