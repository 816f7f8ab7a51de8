package main

import (
	"archive/tar"
	"archive/zip"
	"bytes"
	"compress/gzip"
	"encoding/json"
	"errors"
	"io"
	"os"
	"path/filepath"
	"reflect"
	"runtime"
	"strings"
	"testing"
	"time"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func TestArchivesKeepNamesModesAndContent(t *testing.T) {
	files := []file{{"annal", 0o755, []byte("program")}, {"docs/http.md", 0o644, []byte("page")}}
	want := []file{{"v1/annal", 0o755, []byte("program")}, {"v1/docs/http.md", 0o644, []byte("page")}}

	var fromTar, fromZip []file
	r := tar.NewReader(must(gzip.NewReader(bytes.NewReader(must(packTar("v1", files, time.Now()))))))
	for header, err := r.Next(); !errors.Is(err, io.EOF); header, err = r.Next() {
		fromTar = append(fromTar, file{must(header, err).Name, header.FileInfo().Mode(), must(io.ReadAll(r))})
	}
	zipped := must(packZip("v1", files, time.Now()))
	for _, f := range must(zip.NewReader(bytes.NewReader(zipped), int64(len(zipped)))).File {
		fromZip = append(fromZip, file{f.Name, f.Mode(), must(io.ReadAll(must(f.Open())))})
	}
	if !reflect.DeepEqual(fromTar, want) || !reflect.DeepEqual(fromZip, want) {
		t.Errorf("tar has %v and zip has %v; want %v", fromTar, fromZip, want)
	}
}

func TestEveryLinkedModuleHasItsLicence(t *testing.T) {
	t.Chdir("../..")
	text := string(must(target{runtime.GOOS, runtime.GOARCH}.notices()))
	for _, want := range []string{"==== The Go standard library: LICENSE ====\n\nCopyright", "==== go.etcd.io/bbolt v", ": NOTICE ===="} {
		if !strings.Contains(text, want) {
			t.Errorf("the notices lack %q", want)
		}
	}
	if strings.Contains(text, "pgregory.net/rapid") {
		t.Error("the notices name a module that only tests use")
	}
	must(readFiles(os.DirFS("."), shipped))
}

func TestEmbeddedLicencesAreIncluded(t *testing.T) {
	var p listedPackage
	if err := json.Unmarshal([]byte(`{"EmbedFiles":["app.js","licenses.txt"],"Module":{"Main":true}}`), &p); err != nil {
		t.Fatal(err)
	}
	p.Dir = t.TempDir()
	if err := os.WriteFile(filepath.Join(p.Dir, "licenses.txt"), []byte("the terms"), 0o600); err != nil {
		t.Fatal(err)
	}
	if text := string(must(noticesOf("", []listedPackage{p}))); !strings.HasSuffix(text, ": licenses.txt ====\n\nthe terms\n") {
		t.Errorf("got %q", text)
	}
}

func TestCodeWithoutALicenceIsRefused(t *testing.T) {
	dir := t.TempDir()
	if _, err := noticesOf(dir, []listedPackage{{Dir: dir}}); err == nil || !strings.Contains(err.Error(), "has no licence file") {
		t.Errorf("got %v", err)
	}
}

func TestBadArgumentsAreNamed(t *testing.T) {
	for _, c := range []struct{ version, targets, want string }{
		{"v1", "", "at least one target"},
		{"v1", "linux/amd64 darwin", `target "darwin" must be OS/ARCH`},
		{"../v1", "linux/amd64", `version "../v1" must be`},
		{"v1 -X a=b", "linux/amd64", `version "v1 -X a=b" must be`},
	} {
		if err := release(t.TempDir(), c.version, strings.Fields(c.targets)); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("%+v: got %v", c, err)
		}
	}
}
