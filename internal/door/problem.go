package door

import (
	"encoding/json"
	"net/http"

	"github.com/annal-project/annal/broker"
)

// WriteProblem answers an HTTP request with an error, as RFC 9457 lays it out.
func WriteProblem(w http.ResponseWriter, err error) {
	refusal := broker.AsError(err)
	header := w.Header()
	header.Set("Content-Type", "application/problem+json")
	header.Set("X-Content-Type-Options", "nosniff")
	switch refusal.Code {
	case http.StatusUnauthorized:
		header.Set("WWW-Authenticate", "Bearer")
	case http.StatusTooManyRequests:
		header.Set("Retry-After", "1")
	}
	w.WriteHeader(refusal.Code)
	_ = json.NewEncoder(w).Encode(struct { // the peer may have gone
		Type   string `json:"type"`
		Title  string `json:"title"`
		Status int    `json:"status"`
		Reason string `json:"reason"`
		Detail string `json:"detail"`
	}{"about:blank", http.StatusText(refusal.Code), refusal.Code, refusal.Reason, refusal.Message})
}
