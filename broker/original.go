package broker

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/annal-project/annal/wal"
)

// originalsFolder chooses where a repair keeps the original. It is never inside the data
// folder, since an erasure promises that no file there keeps the content.
func originalsFolder(dir, keep string) (string, error) {
	dir, err := realPath(dir)
	if err != nil {
		return "", err
	}
	if keep == "" {
		base := dir + ".before-repair-" + time.Now().UTC().Format("20060102T150405Z")
		keep = base
		for n := 2; exists(keep); n++ {
			keep = fmt.Sprintf("%s-%d", base, n)
		}
	}
	keep = filepath.Clean(keep)
	parent, err := realPath(filepath.Dir(keep))
	if err != nil {
		return "", fmt.Errorf("keep the original: %w", err)
	}
	keep = filepath.Join(parent, filepath.Base(keep))
	if within, err := filepath.Rel(dir, keep); err == nil && filepath.IsLocal(within) {
		return "", fmt.Errorf("the original cannot be kept in %s, inside the data folder, where erasure would miss it", keep)
	}
	if exists(keep) {
		return "", fmt.Errorf("the original cannot be kept in %s, which exists; name a new folder", keep)
	}
	return keep, nil
}

func realPath(path string) (string, error) {
	path, err := filepath.Abs(path)
	if err != nil {
		return "", err
	}
	return filepath.EvalSymlinks(path)
}

func exists(path string) bool {
	_, err := os.Lstat(path)
	return err == nil
}

// keepOriginal makes a durable copy of a data folder. Files are linked where they can
// be: a repair replaces every segment, and changes none in place.
func keepOriginal(dir, keep string, report []byte) error {
	temp, err := os.MkdirTemp(filepath.Dir(keep), filepath.Base(keep)+".partial-")
	if err != nil {
		return fmt.Errorf("%w; name another place for it", err)
	}
	defer os.RemoveAll(temp)
	names, err := wal.Disk.List(logDir(dir))
	if err == nil {
		err = wal.Disk.MkdirAll(logDir(temp))
	}
	for i := 0; i < len(names) && err == nil; i++ {
		if !strings.HasSuffix(names[i], ".tmp") && names[i] != ".lock" {
			err = linkOrCopy(filepath.Join(logDir(dir), names[i]), filepath.Join(logDir(temp), names[i]))
		}
	}
	if err == nil && exists(indexPath(dir)) {
		err = linkOrCopy(indexPath(dir), indexPath(temp))
	}
	if err != nil {
		return err
	}
	err = errors.Join(createSynced(filepath.Join(temp, "repair.json"), bytes.NewReader(report)), wal.Disk.SyncDir(logDir(temp)), wal.Disk.SyncDir(temp))
	if err == nil {
		err = os.Rename(temp, keep)
	}
	if err != nil {
		return err
	}
	return wal.Disk.SyncDir(filepath.Dir(keep))
}

func linkOrCopy(from, to string) error {
	info, err := os.Lstat(from)
	if err != nil || info.IsDir() || info.Mode()&fs.ModeSymlink == 0 && os.Link(from, to) == nil {
		return err
	}
	f, err := os.Open(from)
	if err != nil {
		return err
	}
	defer f.Close()
	return createSynced(to, f)
}

func createSynced(path string, content io.Reader) error {
	f, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return err
	}
	if _, err = io.Copy(f, content); err == nil {
		err = f.Sync()
	}
	return errors.Join(err, f.Close())
}
