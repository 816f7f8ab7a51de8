package wstest

import (
	"encoding/json"
	"io"
	"net/http"
	"strings"
	"testing"
	"time"
)

// httpClient uses no proxy, leaves no connection open and follows no redirect.
var httpClient = &http.Client{
	Transport:     &http.Transport{DisableKeepAlives: true},
	Timeout:       Patience,
	CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
}

// Response is a whole HTTP response.
type Response struct {
	Status int
	Header http.Header
	Body   string
}

// Start makes a request and leaves its body to the caller. Each header is "Name: value".
func Start(method, url, body string, headers ...string) (*http.Response, error) {
	request, err := http.NewRequest(method, url, strings.NewReader(body))
	if err != nil {
		return nil, err
	}
	for _, header := range headers {
		name, value, _ := strings.Cut(header, ": ")
		if request.Header.Add(name, value); name == "Host" {
			request.Host = value
		}
	}
	return httpClient.Do(request)
}

// Try is [Start] that reads the body.
func Try(method, url, body string, headers ...string) (Response, error) {
	response, err := Start(method, url, body, headers...)
	if err != nil {
		return Response{}, err
	}
	defer response.Body.Close()
	data, err := io.ReadAll(response.Body)
	return Response{response.StatusCode, response.Header, string(data)}, err
}

// Do is [Try] for a request that must be answered.
func Do(t testing.TB, method, url, body string, headers ...string) Response {
	t.Helper()
	response, err := Try(method, url, body, headers...)
	if err != nil {
		t.Fatal(err)
	}
	return response
}

// Decode returns the JSON body of a response, which must have the given status.
func Decode[T any](t testing.TB, r Response, status int) (value T) {
	t.Helper()
	if err := json.Unmarshal([]byte(r.Body), &value); err != nil || r.Status != status {
		t.Fatalf("got %d %.400s (%v); want %d", r.Status, r.Body, err, status)
	}
	return value
}

// Get returns the JSON at a URL.
func Get[T any](t testing.TB, url string) T {
	t.Helper()
	return Decode[T](t, Do(t, "GET", url, ""), http.StatusOK)
}

// Problem checks that a response is a problem document, and returns its detail.
func (r Response) Problem(t testing.TB, status int, reason string) string {
	t.Helper()
	p := Decode[struct {
		Type, Title, Reason, Detail string
		Status                      int
	}](t, r, status)
	if r.Header.Get("Content-Type") != "application/problem+json" || p.Type != "about:blank" ||
		p.Title != http.StatusText(status) || p.Status != status || p.Reason != reason || p.Detail == "" {
		t.Fatalf("got %s %s; want a problem with reason %s", r.Header.Get("Content-Type"), r.Body, reason)
	}
	return p.Detail
}

// Page is a page of history.
type Page struct {
	Messages []Envelope
	HasMore  bool `json:"has_more"`
}

// Record is an entry of the audit log.
type Record struct {
	ID, Kind, Door, Principal, Source, Channel string

	Position, Seq uint64
	Payload       Payload
}

// Log is a page of the audit log.
type Log struct {
	Records []Record
	HasMore bool `json:"has_more"`
	Next    string
}

// Eventually polls until a condition holds.
func Eventually(t testing.TB, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(Patience); !holds(); time.Sleep(2 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting until %s", what)
		}
	}
}
