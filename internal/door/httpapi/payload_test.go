package httpapi

import (
	"bytes"
	"encoding/json"
	"net/http"
	"strings"
	"testing"
	"unicode/utf8"

	"github.com/annal-project/annal/protocol/mtw"
)

// FuzzPayloadOf checks that a body is changed only in the ways that are documented.
func FuzzPayloadOf(f *testing.F) {
	for _, contentType := range []string{"", formType, "application/json", "a/b+json;", "text/plain", "text/x; charset=utf-16", "text/x; charset=sjis", "image/png"} {
		for _, body := range []string{"", "hi", " {\"a\":1}\n", "[1", "\xef\xbb\xbf[]", "\xff\xfe[\x00]\x00", "\x00[\x00]", "\xff"} {
			f.Add(contentType, []byte(body))
		}
	}
	f.Fuzz(func(t *testing.T, contentType string, body []byte) {
		p, err := payloadOf(http.Header{"Content-Type": {contentType}}, bytes.Clone(body))
		guessed := contentType == "" || contentType == formType
		if err != nil {
			if guessed && utf8.Valid(body) {
				t.Fatalf("plain text was refused: %v", err)
			}
			return
		}
		if guessed && (p.Validate() != nil || p.Kind == mtw.KindBinary || p.Kind == mtw.KindJSON && !json.Valid(p.Data)) {
			t.Fatalf("guessed a bad payload: %v %q", p.Kind, p.Data)
		}
		want := body
		switch {
		case p.Kind == mtw.KindJSON && (!json.Valid(body) || !utf8.Valid(body)): // converted, or left for the broker to refuse
			return
		case p.Kind == mtw.KindJSON:
			want = bytes.TrimSpace(body)
		case p.Kind == mtw.KindText && strings.Contains(strings.ToLower(contentType), "charset"):
			if !bytes.Equal(p.Data, body) && !utf8.Valid(p.Data) {
				t.Fatalf("converted to invalid UTF-8: %q", p.Data)
			}
			return
		}
		if !bytes.Equal(p.Data, want) {
			t.Fatalf("got %v %q; want %q", p.Kind, p.Data, want)
		}
	})
}
