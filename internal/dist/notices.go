package main

import (
	"bytes"
	"encoding/json"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
)

var legalName = regexp.MustCompile(`(?i)^(licen[cs]es?|copying|notice|patents)([-_][^.]*)?(\.(txt|md))?$`)

// listedPackage is a part of what "go list -json" prints.
type listedPackage struct {
	Dir        string
	EmbedFiles []string
	Module     *struct { // nil in the standard library
		Path, Version, Dir string
		Main               bool
	}
}

// notices gathers the licences of all that is linked into the target's binary.
func (t target) notices() ([]byte, error) {
	goroot, err := output(t.goCommand("env", "GOROOT"))
	if err != nil {
		return nil, err
	}
	listing, err := output(t.goCommand("list", "-deps", "-json=Dir,EmbedFiles,Module", mainPackage))
	if err != nil {
		return nil, err
	}
	var packages []listedPackage
	for decoder := json.NewDecoder(strings.NewReader(listing)); decoder.More(); {
		var p listedPackage
		if err := decoder.Decode(&p); err != nil {
			return nil, err
		}
		packages = append(packages, p)
	}
	return noticesOf(goroot, packages)
}

// noticesOf looks in each package's folder and those above it, since a module may hold
// code that it took from elsewhere. It fails on a package that has no licence.
func noticesOf(goroot string, packages []listedPackage) ([]byte, error) {
	paths := map[string]string{} // by heading
	for _, p := range packages {
		owner, root := "The Go standard library", goroot
		if p.Module != nil && p.Module.Main {
			for _, name := range p.EmbedFiles { // the console embeds the licences of its bundle
				if legalName.MatchString(filepath.Base(name)) {
					paths["Embedded in "+filepath.Base(p.Dir)+": "+name] = filepath.Join(p.Dir, name)
				}
			}
			continue
		}
		if p.Module != nil {
			owner, root = p.Module.Path+" "+p.Module.Version, p.Module.Dir
		}
		found, err := legalFiles(root, p.Dir)
		if err != nil {
			return nil, err
		}
		if len(found) == 0 {
			return nil, fmt.Errorf("%s has no licence file in %s", owner, root)
		}
		for _, name := range found {
			paths[owner+": "+filepath.ToSlash(name)] = filepath.Join(root, name)
		}
	}
	text := []byte("The annal program includes the following software, under these terms.\n")
	for _, heading := range slices.Sorted(maps.Keys(paths)) {
		terms, err := os.ReadFile(paths[heading])
		if err != nil {
			return nil, err
		}
		text = fmt.Appendf(text, "\n==== %s ====\n\n%s\n", heading, bytes.Trim(terms, "\r\n"))
	}
	return text, nil
}

// legalFiles returns those from dir up to root, relative to root.
func legalFiles(root, dir string) (names []string, err error) {
	if dir, err = filepath.Rel(root, dir); err != nil || !filepath.IsLocal(dir) {
		return nil, err
	}
	for ; ; dir = filepath.Dir(dir) {
		entries, err := os.ReadDir(filepath.Join(root, dir))
		if err != nil {
			return nil, err
		}
		for _, entry := range entries {
			if !entry.IsDir() && legalName.MatchString(entry.Name()) {
				names = append(names, filepath.Join(dir, entry.Name()))
			}
		}
		if dir == "." {
			return names, nil
		}
	}
}
