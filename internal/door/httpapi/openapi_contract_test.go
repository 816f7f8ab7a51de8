package httpapi_test

import (
	"encoding/json"
	"io"
	"net/http"
	"net/http/httptest"
	"regexp"
	"strings"
	"testing"

	"github.com/getkin/kin-openapi/openapi3"
	"github.com/getkin/kin-openapi/openapi3filter"
	"github.com/getkin/kin-openapi/routers"

	"github.com/annal-project/annal/config"
	"github.com/annal-project/annal/internal/testserver"
	"github.com/annal-project/annal/internal/wstest"
)

var pathParameter = regexp.MustCompile(`\{(\w+)\}`)

func init() {
	for _, mediaType := range []string{"text/event-stream", "text/html", "application/x-ndjson"} {
		openapi3filter.RegisterBodyDecoder(mediaType, openapi3filter.PlainBodyDecoder)
	}
}

// contract makes an admin's requests to a real server, and holds both sides to the description.
type contract struct {
	t          *testing.T
	server     *testserver.Server
	token      string
	doc        *openapi3.T
	operations map[string]*routers.Route
	mux        *http.ServeMux // finds a request's operation
	succeeded  map[*routers.Route]bool
}

func newContract(t *testing.T) *contract {
	s := testserver.Start(t, testserver.WithAuth, func(cfg *config.Config) {
		cfg.RCP.Listen, cfg.Limits.MaxMessageSize = "127.0.0.1:0", 4096
	})
	c := &contract{t: t, server: s, mux: http.NewServeMux(), succeeded: map[*routers.Route]bool{}}
	c.token = s.Token(map[string]any{"sub": "root", "roles": []string{"admin"}})

	// The published schemas leave room for new fields. Here a field that is not described is a fault.
	document := wstest.Get[map[string]any](t, s.URL+"/v1/openapi.json")
	closeObjects(document)
	text, err := json.Marshal(document)
	if err == nil {
		c.doc, err = openapi3.NewLoader().LoadFromData(text)
	}
	if err != nil {
		t.Fatal(err)
	}
	c.operations = operationsOf(c.doc)
	for name := range c.operations {
		if strings.HasSuffix(name, "/") {
			name += "{$}"
		}
		c.mux.HandleFunc(name, func(http.ResponseWriter, *http.Request) {})
	}
	return c
}

func closeObjects(node any) {
	switch node := node.(type) {
	case map[string]any:
		if node["type"] == "object" && node["properties"] != nil && node["additionalProperties"] == nil {
			node["additionalProperties"] = false
		}
		for _, child := range node {
			closeObjects(child)
		}
	case []any:
		for _, child := range node {
			closeObjects(child)
		}
	}
}

func (c *contract) input(method, path, body string, headers ...string) *openapi3filter.RequestValidationInput {
	c.t.Helper()
	request := httptest.NewRequest(method, path, strings.NewReader(body))
	for _, header := range headers {
		name, value, _ := strings.Cut(header, ": ")
		request.Header.Add(name, value)
	}
	c.mux.ServeHTTP(httptest.NewRecorder(), request)
	route := c.operations[strings.TrimSuffix(request.Pattern, "{$}")]
	if route == nil {
		c.t.Fatalf("openapi.yaml lacks %s %s", method, path)
	}
	params := map[string]string{}
	for _, match := range pathParameter.FindAllStringSubmatch(route.Path, -1) {
		params[match[1]] = request.PathValue(match[1])
	}
	return &openapi3filter.RequestValidationInput{
		Request: request, Route: route, PathParams: params,
		Options: &openapi3filter.Options{AuthenticationFunc: openapi3filter.NoopAuthenticationFunc},
	}
}

func (c *contract) checkResponse(in *openapi3filter.RequestValidationInput, r wstest.Response) {
	c.t.Helper()
	err := openapi3filter.ValidateResponse(c.t.Context(), &openapi3filter.ResponseValidationInput{
		RequestValidationInput: in, Status: r.Status, Header: r.Header, Body: io.NopCloser(strings.NewReader(r.Body)),
		Options: &openapi3filter.Options{IncludeResponseStatus: true},
	})
	if err != nil {
		c.t.Errorf("%s %s answered %d %.600s: %.1500s", in.Route.Method, in.Route.Path, r.Status, r.Body, err)
	}
}

// call checks a request such as "GET /v1/runs" and its answer. A body is JSON unless a header says otherwise.
func (c *contract) call(status int, request, body string, headers ...string) wstest.Response {
	c.t.Helper()
	method, path, _ := strings.Cut(request, " ")
	if body != "" && !strings.Contains(strings.Join(headers, "\n"), "Content-Type") {
		headers = append(headers, jsonHeader)
	}
	in := c.input(method, path, body, headers...)
	live, err := wstest.Start(method, c.server.URL+path, body, append(headers, "Authorization: Bearer "+c.token)...)
	if err != nil {
		c.t.Fatal(err)
	}
	defer live.Body.Close()
	response := wstest.Response{Status: live.StatusCode, Header: live.Header}
	if endless := live.StatusCode == http.StatusSwitchingProtocols || in.Route.Operation.OperationID == "streamChannel"; !endless {
		data, err := io.ReadAll(live.Body)
		if response.Body = string(data); err != nil {
			c.t.Fatal(err)
		}
	}
	if response.Status != status {
		c.t.Fatalf("%s answered %d %.400s; want %d", request, response.Status, response.Body, status)
	}
	c.checkResponse(in, response)
	if status < 400 {
		c.succeeded[in.Route] = true
		if in.Route.Operation.Responses.Status(status) == nil {
			c.t.Errorf("openapi.yaml lacks the status %d of %s", status, request)
		}
		if err := openapi3filter.ValidateRequest(c.t.Context(), in); err != nil {
			c.t.Errorf("the server took %s, which the description refuses: %.1500s", request, err)
		}
	}
	return response
}

func (c *contract) get(paths ...string) {
	c.t.Helper()
	for _, path := range paths {
		c.call(200, "GET "+path, "")
	}
}

func (c *contract) field(r wstest.Response, name string) string {
	c.t.Helper()
	text, _ := wstest.Decode[map[string]any](c.t, r, r.Status)[name].(string)
	return text
}

// checkJSON holds text that is inside a stream to a named schema.
func (c *contract) checkJSON(schema, text string) {
	c.t.Helper()
	var value any
	err := json.Unmarshal([]byte(text), &value)
	if err == nil {
		err = c.doc.Components.Schemas[schema].Value.VisitJSON(value, openapi3.EnableJSONSchema2020())
	}
	if err != nil {
		c.t.Errorf("%.600s is not a %s: %.1500s", text, schema, err)
	}
}
