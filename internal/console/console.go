// Package console serves the web console. It is static files only: the page uses the
// HTTP API with the credentials of whoever signs in.
//
// The files in assets are built from web by "node internal/console/web/build.mjs".
package console

import (
	"bytes"
	"crypto/sha256"
	"embed"
	"fmt"
	"net/http"
	"path"
	"time"
)

// Path is where the console is served.
const Path = "/console/"

// policy lets the page load its own files and call its own server, and nothing else.
const policy = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; " +
	"base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'; trusted-types 'none'"

// contentTypes does not ask the system, whose table may be wrong, which nosniff would make fatal.
var contentTypes = map[string]string{
	".html": "text/html; charset=utf-8", ".js": "text/javascript; charset=utf-8", ".css": "text/css; charset=utf-8",
	".svg": "image/svg+xml", ".txt": "text/plain; charset=utf-8",
}

//go:embed assets
var assets embed.FS

// Register adds the console's files. needsCredentials makes the page begin with its sign-in.
func Register(mux *http.ServeMux, needsCredentials bool) {
	entries, _ := assets.ReadDir("assets") // embedded, so it is there
	for _, entry := range entries {
		name := entry.Name()
		content, _ := assets.ReadFile("assets/" + name)
		route := name
		if name == "index.html" {
			if route = "{$}"; needsCredentials {
				content = bytes.Replace(content, []byte(`data-mode="open"`), []byte(`data-mode="credentials"`), 1)
			}
		}
		mux.Handle("GET "+Path+route, file(content, contentTypes[path.Ext(name)]))
	}
	mux.Handle("GET "+path.Clean(Path), http.RedirectHandler(Path, http.StatusFound))
}

func file(content []byte, contentType string) http.Handler {
	digest := sha256.Sum256(content)
	headers := map[string]string{
		"Content-Type": contentType, "ETag": fmt.Sprintf(`"%x"`, digest[:12]), "Cache-Control": "no-cache",
		"Content-Security-Policy": policy, "X-Content-Type-Options": "nosniff", "Referrer-Policy": "no-referrer",
		"Cross-Origin-Resource-Policy": "same-origin",
	}
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		for name, value := range headers {
			w.Header().Set(name, value)
		}
		http.ServeContent(w, r, "", time.Time{}, bytes.NewReader(content))
	})
}
