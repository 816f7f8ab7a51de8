package server

import (
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"sync"

	"github.com/annal-project/annal/config"
)

// newTLSConfig returns nil if TLS is off.
func newTLSConfig(files config.TLS, logger *slog.Logger) (*tls.Config, error) {
	switch {
	case files == config.TLS{}:
		return nil, nil
	case files.CertFile == "" || files.KeyFile == "":
		return nil, errors.New("set both tls.cert_file and tls.key_file, or neither")
	}
	c := &certificate{files: files, logger: logger}
	if err := c.load(c.stat()); err != nil {
		return nil, err
	}
	return &tls.Config{MinVersion: tls.VersionTLS12, NextProtos: []string{"http/1.1"}, GetCertificate: c.get}, nil
}

// certificate follows its files. It looks at them on each handshake, which costs
// far less than the handshake, and works wherever they are mounted.
type certificate struct {
	files  config.TLS
	logger *slog.Logger

	mu      sync.Mutex
	seen    [2]os.FileInfo // nil for a file that is missing
	current *tls.Certificate
}

func (c *certificate) get(*tls.ClientHelloInfo) (*tls.Certificate, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if now := c.stat(); !unchanged(now[0], c.seen[0]) || !unchanged(now[1], c.seen[1]) {
		if err := c.load(now); err != nil { // as when only one of the two is replaced so far
			c.logger.Warn("keeping the old TLS certificate", "error", err)
		} else {
			c.logger.Info("loaded a new TLS certificate")
		}
	}
	return c.current, nil
}

func (c *certificate) stat() (infos [2]os.FileInfo) {
	infos[0], _ = os.Stat(c.files.CertFile) // load reports the cause
	infos[1], _ = os.Stat(c.files.KeyFile)
	return infos
}

func unchanged(a, b os.FileInfo) bool {
	if a == nil || b == nil {
		return a == b
	}
	return os.SameFile(a, b) && a.ModTime().Equal(b.ModTime()) && a.Size() == b.Size() && a.Mode() == b.Mode()
}

func (c *certificate) load(infos [2]os.FileInfo) error {
	c.seen = infos
	pair, err := tls.LoadX509KeyPair(c.files.CertFile, c.files.KeyFile)
	if pathErr, ok := errors.AsType[*os.PathError](err); ok {
		// Not the path: it may be the key itself, put where its file's name belongs.
		if pathErr.Path == c.files.CertFile {
			return fmt.Errorf("tls.cert_file: %w", pathErr.Err)
		}
		return fmt.Errorf("tls.key_file: %w", pathErr.Err)
	}
	if err != nil {
		return fmt.Errorf("tls.cert_file and tls.key_file: %w", err)
	}
	c.current = &pair
	return nil
}
