package mdp

import (
	"bytes"
	"encoding/json"
	"fmt"
	"strings"
	"testing"
)

func registration(paths string) string {
	return `{"type":"registerClient","client":{"id":"c","name":"C","paths":[` + paths + `]}}`
}

func endpoint(path string) string { return `{"type":"endpoint","path":"` + path + `","method":"GET"}` }

var valid = []string{
	registration(`{"type":"skill","path":"/.ai/SKILL.md","unknown":[1]},{"type":"prompt","path":"/:a/prompt.md"},` + endpoint("/a_b/:c-d")),
	`{"type":"updateClientCatalog","clientId":"c","paths":[]}`,
	`{"type":"unregisterClient","clientId":"c"}`,
	`{"type":"callClient","requestId":"r","clientId":"c","method":"PUT","path":"/a/1","query":{"q":"<"},"body":null,"auth":{"token":"t"},"params":{"id":"1"}}`,
	`{"type":"callClientResult","requestId":"r","ok":true,"data":9007199254740993}`,
	`{"type":"callClientResult","requestId":"r","ok":false,"error":{"code":"any","message":"m"}}`,
	`{"type":"ping","timestamp":0}`, `{"type":"pong","timestamp":1766194000000}`,
}

func TestMessagesKeepTheirBytes(t *testing.T) {
	for _, text := range valid {
		if m, err := Decode([]byte(text)); err != nil || string(Encode(m)) != text {
			t.Errorf("%s became %s, %v", text, Encode(m), err)
		}
	}
}

func TestBadMessagesNameTheirFault(t *testing.T) {
	for text, want := range map[string]string{
		`{`: "not valid JSON", `[]`: "a JSON object", `null`: "no message has the type", "\"\xff\"": "UTF-8", `{"type":"ping"}`: "timestamp",
		`{"type":"registerClient"}`:                                                     "needs client",
		`{"type":"registerClient","client":{"id":"c"}}`:                                 "id and paths",
		`{"type":"updateClientCatalog","clientId":"c","paths":null}`:                    "clientId and paths",
		`{"type":"updateClientCatalog","clientId":"c","paths":{}}`:                      "an array",
		`{"type":"callClientResult","requestId":"r"}`:                                   "requestId and ok",
		`{"type":"pong","timestamp":1,"auth":{"token":7}}`:                              "auth.token cannot be a JSON number",
		registration(endpoint("/a") + "," + endpoint("/A")):                             "paths[1]: segment 1",
		registration(endpoint("/a/")):                                                   "segment 2",
		registration(endpoint("/skill.md/a")):                                           "segment 1",
		registration(endpoint("/a/skill.md")):                                           "type skill",
		registration(`null`):                                                            "begins with /",
		registration(`{"type":"endpoint","path":"/a","method":"get"}`):                  "method must be",
		registration(`{"type":"prompt","path":"/prompt.md","inputSchema":1}`):           "inputSchema must be",
		registration(strings.Repeat(endpoint("/a")+",", maxPaths) + endpoint("/extra")): "at most 1000",
	} {
		if _, err := Decode([]byte(text)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.100s: got %v; want %q", text, err, want)
		}
	}
}

func TestTheLeftmostLiteralWins(t *testing.T) {
	var catalog Catalog
	for _, path := range []string{"/:x/y/z", "/m/:x/z", "/m/:later/z", "/:only"} {
		catalog = append(catalog, Entry{Type: Endpoint, Method: "GET", Path: path})
	}
	for call, want := range map[string]string{
		"GET /m/y/z": "/m/:x/z map[x:y] true", "GET /n/y/z": "/:x/y/z map[x:n] true", "GET /7": "/:only map[only:7] true",
		"PUT /7": " map[] false", "GET /01HZX": " map[] false", "GET /:only": " map[] false", "GET /a/b": " map[] false",
	} {
		method, path, _ := strings.Cut(call, " ")
		if entry, params, found := catalog.Match(method, path); fmt.Sprintf("%s %v %v", entry.Path, params, found) != want {
			t.Errorf("%s matched %q with %v; want %s", call, entry.Path, params, want)
		}
	}
}

func FuzzDecode(f *testing.F) {
	for _, text := range valid {
		f.Add([]byte(text))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		m, err := Decode(data)
		if err != nil {
			return
		}
		once := Encode(m)
		if again, err := Decode(once); err != nil || !bytes.Equal(Encode(again), once) {
			t.Fatalf("%s became %s, %v", once, Encode(again), err)
		}
	})
}

func FuzzFillThenMatch(f *testing.F) {
	f.Add("/todos/:id", "42")
	f.Add("/:a/:a/skill.md", "x/y")
	f.Fuzz(func(t *testing.T, pattern, value string) {
		if _, err := split(pattern, true); err != nil {
			return
		}
		entry, params := Entry{Method: "GET", Path: pattern}, map[string]string{}
		for _, name := range entry.Params() {
			params[name] = value
		}
		path, err := entry.Fill(params)
		if err != nil || len(path) > maxPathLen {
			return
		}
		if _, got, found := (Catalog{entry}).Match("GET", path); !found || fmt.Sprint(got) != fmt.Sprint(params) {
			t.Fatalf("%s gave %v for %s", path, got, pattern)
		}
	})
}

func FuzzWithhold(f *testing.F) {
	f.Add(`{"a":"x \u0073ecret-one \"","secret-one":[12345678]}`, "secret-one")
	f.Add(`[12345678,"12345678"]`, "12345678")
	f.Fuzz(func(t *testing.T, data, secret string) {
		if !json.Valid([]byte(data)) || len(secret) < minSecretLen || strings.ContainsAny(secret, "[]\uFFFD") || strings.Contains(withheld, secret) {
			return
		}
		out := Withhold([]byte(data), secret)
		if !json.Valid(out) {
			t.Fatalf("%s became %s", data, out)
		}
		for decoder := json.NewDecoder(bytes.NewReader(out)); ; {
			token, err := decoder.Token()
			if text, _ := token.(string); strings.Contains(text, secret) {
				t.Fatalf("%q is still in %s", secret, out)
			} else if err != nil {
				return
			}
		}
	})
}

func TestWithholdTakesTheLongerOfTwoSecrets(t *testing.T) {
	if got := string(Withhold([]byte(`["12345678-and-more"]`), "12345678", "12345678-and-more")); got != `["[withheld]"]` {
		t.Errorf("got %s", got)
	}
}
