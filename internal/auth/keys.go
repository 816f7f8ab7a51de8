package auth

import (
	"bytes"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rsa"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"

	"github.com/annal-project/annal/config"
)

const (
	minSecretSize, goodSecretSize = 16, 32
	minRSABits, maxRSABits        = 2048, 8192

	// These bound a key file and a fetched key set alike.
	maxKeys      = 32
	maxKeysBytes = 256 << 10
)

// key verifies tokens of one algorithm only, which follows from its type.
type key struct {
	algorithm string
	id        string // a key without one is tried on every token
	material  any
}

func publicKey(material any, id string) (key, error) {
	switch k := material.(type) {
	case *rsa.PublicKey:
		if bits := k.N.BitLen(); bits >= minRSABits && bits <= maxRSABits {
			return key{"RS256", id, k}, nil
		}
	case *ecdsa.PublicKey:
		if k.Curve == elliptic.P256() {
			return key{"ES256", id, k}, nil
		}
	case ed25519.PublicKey:
		if len(k) == ed25519.PublicKeySize {
			return key{"EdDSA", id, k}, nil
		}
	}
	return key{}, fmt.Errorf("the key must be RSA of %d to %d bits, ECDSA on P-256, or Ed25519", minRSABits, maxRSABits)
}

// loadSecret returns the HS256 secret, or nil if none is set.
func loadSecret(settings config.JWT) (secret []byte, err error) {
	name := "auth.jwt.secret"
	switch {
	case settings.Secret != "" && settings.SecretFile != "":
		return nil, errors.New("set auth.jwt.secret or auth.jwt.secret_file, not both")
	case settings.Secret != "":
		secret = []byte(settings.Secret)
	case settings.SecretFile != "":
		name += "_file"
		if secret, err = readKeyFile(settings.SecretFile); err != nil {
			return nil, fmt.Errorf("%s: %w", name, err)
		}
		secret = bytes.TrimRight(secret, "\r\n")
	default:
		return nil, nil
	}
	switch {
	case len(secret) < minSecretSize:
		return nil, fmt.Errorf("%s: a secret under %d bytes can be guessed; use %d or more, as 'annal init' does", name, minSecretSize, goodSecretSize)
	case bytes.Contains(secret, []byte("-----BEGIN ")):
		return nil, fmt.Errorf("%s holds a PEM key, with which anyone who knows it could sign; a public key belongs in auth.jwt.public_key_file", name)
	}
	return secret, nil
}

func loadPublicKeys(path string) (keys []key, err error) {
	text, err := readKeyFile(path)
	if err != nil {
		return nil, err
	}
	for block, rest := pem.Decode(text); block != nil; block, rest = pem.Decode(rest) {
		k, err := parsePEM(block)
		if err != nil {
			return nil, fmt.Errorf("block %d: %w", len(keys)+1, err)
		}
		keys = append(keys, k)
	}
	if len(keys) == 0 || len(keys) > maxKeys {
		return nil, fmt.Errorf("the file must hold 1 to %d PEM blocks that begin with -----BEGIN PUBLIC KEY----- or -----BEGIN CERTIFICATE-----", maxKeys)
	}
	return keys, nil
}

func parsePEM(block *pem.Block) (_ key, err error) {
	var material any
	switch {
	case strings.Contains(block.Type, "PRIVATE"):
		err = errors.New("it is a private key; give the public half: openssl pkey -pubout -in FILE")
	case block.Type == "RSA PUBLIC KEY":
		material, err = x509.ParsePKCS1PublicKey(block.Bytes)
	case block.Type == "CERTIFICATE":
		var certificate *x509.Certificate
		if certificate, err = x509.ParseCertificate(block.Bytes); err == nil {
			material = certificate.PublicKey
		}
	default:
		material, err = x509.ParsePKIXPublicKey(block.Bytes)
	}
	if err != nil {
		return key{}, err
	}
	return publicKey(material, "")
}

// readKeyFile leaves the path out of its errors, since it may be a secret put in the wrong setting.
func readKeyFile(path string) (text []byte, err error) {
	f, err := os.Open(path)
	if err == nil {
		defer f.Close()
		text, err = readBounded(f)
	}
	if pathErr, ok := errors.AsType[*os.PathError](err); ok {
		err = pathErr.Err
	}
	return bytes.TrimPrefix(text, []byte("\uFEFF")), err
}

func readBounded(r io.Reader) ([]byte, error) {
	text, err := io.ReadAll(io.LimitReader(r, maxKeysBytes+1))
	if len(text) > maxKeysBytes {
		return nil, fmt.Errorf("larger than %s", config.Size(maxKeysBytes))
	}
	return text, err
}
