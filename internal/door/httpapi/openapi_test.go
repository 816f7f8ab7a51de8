package httpapi_test

import (
	"io/fs"
	"maps"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/getkin/kin-openapi/openapi3"
	"github.com/getkin/kin-openapi/routers"

	"github.com/annal-project/annal/internal/door/httpapi"
	"github.com/annal-project/annal/internal/testserver"
	"github.com/annal-project/annal/internal/wstest"
)

// description fetches the document, without credentials.
func description(t *testing.T, s *testserver.Server) *openapi3.T {
	t.Helper()
	doc, err := openapi3.NewLoader().LoadFromData([]byte(wstest.Do(t, "GET", s.URL+"/v1/openapi.json", "").Body))
	if err != nil {
		t.Fatal(err)
	}
	return doc
}

// operationsOf is keyed by "METHOD path".
func operationsOf(doc *openapi3.T) map[string]*routers.Route {
	operations := map[string]*routers.Route{}
	for path, item := range doc.Paths.Map() {
		for method, operation := range item.Operations() {
			operations[method+" "+path] = &routers.Route{Spec: doc, Path: path, PathItem: item, Method: method, Operation: operation}
		}
	}
	return operations
}

func TestOpenAPIIsValidAndPublic(t *testing.T) {
	t.Parallel()
	s := testserver.Start(t, testserver.WithAuth)
	doc := description(t, s)
	if err := doc.Validate(t.Context()); err != nil {
		t.Error(err)
	}
	equal(t, "the version", doc.OpenAPI, "3.1.0")
	equal(t, "the copy at the root", wstest.Do(t, "GET", s.URL+"/openapi.json", "").Body, wstest.Do(t, "GET", s.URL+"/v1/openapi.json", "").Body)
	wstest.Do(t, "POST", s.URL+"/v1/openapi.json", "").Problem(t, 405, "bad_request")
}

func TestOpenAPIMatchesTheRoutesTable(t *testing.T) {
	t.Parallel()
	operations, table := operationsOf(description(t, testserver.Start(t))), httpapi.RouteParams()
	for name, params := range table {
		route := operations[name]
		if route == nil {
			t.Errorf("openapi.yaml lacks %s", name)
			continue
		}
		var described []string
		for _, p := range slices.Concat(route.PathItem.Parameters, route.Operation.Parameters) {
			if p.Value.In == openapi3.ParameterInQuery {
				described = append(described, p.Value.Name)
			}
		}
		slices.Sort(described)
		slices.Sort(params)
		equal(t, "the query of "+name, strings.Join(described, " "), strings.Join(params, " "))
	}
	for name, route := range operations {
		if _, routed := table[name]; !routed && strings.HasPrefix(route.Path, "/v1/") && route.Operation.Security == nil {
			t.Errorf("openapi.yaml has %s, which the routes table lacks", name)
		}
	}
}

// A ServeMux cannot list its patterns, so the other doors' are read from their source.
func TestOpenAPIHasThePatternsOfEveryDoor(t *testing.T) {
	t.Parallel()
	doc := description(t, testserver.Start(t))
	registration := regexp.MustCompile(`(?:\.Handle(?:Func)?\("(?:([A-Z]+) )?|\{"([A-Z]+)", ")(/[^"]*)"`)
	// These stand for the described paths below them, or are the values of a path's parameter.
	covered := []string{"/mdp/", "/debug/pprof/profile", "/debug/pprof/trace"}
	internal, seen := os.DirFS("../.."), map[string]bool{}
	for _, pattern := range []string{"server/*.go", "door/*/*.go"} {
		names, _ := fs.Glob(internal, pattern)
		for _, name := range slices.DeleteFunc(names, func(name string) bool { return strings.HasSuffix(name, "_test.go") }) {
			source, err := fs.ReadFile(internal, name)
			if err != nil {
				t.Fatal(err)
			}
			for _, match := range registration.FindAllStringSubmatch(string(source), -1) {
				method, path := match[1]+match[2], strings.TrimSuffix(match[3], "{$}")
				seen[path] = true
				if slices.Contains(covered, path) {
					continue
				}
				if item := doc.Paths.Value(path); item == nil || method != "" && item.GetOperation(method) == nil {
					t.Errorf("openapi.yaml lacks %s %s, from %s", method, path, name)
				}
			}
		}
	}
	for _, path := range append(covered, "/ws", "/metrics", "/mist/import", "/mdp/meta", "/mcp") {
		if !seen[path] {
			t.Errorf("the search missed %s; it found %v", path, slices.Sorted(maps.Keys(seen)))
		}
	}
}

func TestOpenAPISaysWhichOperationsNeedCredentials(t *testing.T) {
	t.Parallel()
	c := newContract(t)
	for name, route := range c.operations {
		security := route.Spec.Security
		if route.Operation.Security != nil {
			security = *route.Operation.Security
		}
		needed := len(security) > 0 && security[0]["bearer"] != nil
		path := pathParameter.ReplaceAllString(route.Path, "1")
		response := wstest.Do(t, route.Method, c.server.URL+path, "")
		equal(t, "whether "+name+" refuses a stranger", response.Status == 401, needed)
		c.checkResponse(c.input(route.Method, path, ""), response)
	}
}
