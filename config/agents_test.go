package config

import (
	"strings"
	"testing"
)

func TestSchemaKeepsItsKeysInEveryFormat(t *testing.T) {
	const (
		schema = `{"additionalProperties":false,"properties":{"CITYNAME":{},"a.b":{"maxLength":3,"pattern":"<"},"cityName":{"anyOf":[{"minLength":1}]}},"type":"object"}`
		agent  = `"name":"a","provider":"openai","base_url":"http://127.0.0.1:1/v1","model":"m"`
	)
	check := func(name, file, want string) {
		t.Helper()
		if cfg, err := Load(file, nil); err != nil {
			t.Errorf("%s: %v", name, err)
		} else if got := cfg.Agents[0].Tools[0].Parameters; got != want {
			t.Errorf("%s: got %s", name, got)
		}
	}
	list := func(parameters string) string { return `[{` + agent + `,"tools":[{"name":"t"` + parameters + `}]}]` }
	for name, text := range map[string]string{
		"nested.json": `{"agents":` + list(`,"parameters":`+schema) + `}`,
		"text.yaml":   `agents: ` + list(`,"parameters": '`+schema+`'`),
		"nested.yaml": `
Agents:
  - Name: a
    provider: openai
    base_url: http://127.0.0.1:1/v1
    model: m
    Tools:
      - name: t
        Parameters:
          type: object
          additionalProperties: false
          properties:
            cityName: {anyOf: [{minLength: 1}]}
            CITYNAME: {}
            a.b: {maxLength: 3, pattern: "<"}
`,
		"nested.toml": `
[[agents]]
name = "a"
provider = "openai"
base_url = "http://127.0.0.1:1/v1"
model = "m"
[[agents.tools]]
name = "t"
[agents.tools.parameters]
type = "object"
additionalProperties = false
[agents.tools.parameters.properties]
cityName = {anyOf = [{minLength = 1}]}
CITYNAME = {}
"a.b" = {maxLength = 3, pattern = "<"}
`,
	} {
		check(name, writeFile(t, name, text), schema)
	}
	t.Setenv("ANNAL_AGENTS", list(`,"parameters":`+schema))
	check("a variable", "", schema)
	t.Setenv("ANNAL_AGENTS", list(""))
	check("no schema", "", `{"type":"object","properties":{}}`)
}

func TestBadAgentsAreNamedWithoutTheirKeys(t *testing.T) {
	const secret = "sk-90817263"
	expand := strings.NewReplacer("GOOD", "name: a, provider: openai, model: m, base_url: 'http://127.0.0.1:1'", "KEY", secret)
	for text, cause := range map[string]string{
		`{name: a, provider: openai, model: m}`:                            "base_url is missing",
		`{name: "a.*"}`:                                                    "item 1: name:",
		`{name: a, provider: ollama}`:                                      "not one of openai, anthropic",
		`{name: a, provider: openai, base_url: "localhost:11434"}`:         "not an http or https URL",
		`{name: a, provider: openai, base_url: "http://u:KEY@a.test"}`:     "no user, password",
		`{name: a, provider: openai, base_url: "http://a.test?k=KEY"}`:     "no user, password",
		`{GOOD}, {GOOD}`:                                                   `item 2: an earlier item has the name "a"`,
		`{GOOD, api_key: KEY, api_key_env: B}`:                             "only one of",
		`{GOOD, api_key: ""}`:                                              "api_key: is empty",
		`{GOOD, api_key:KEY}`:                                              "unknown key",
		`{GOOD, api_key: {KEY}}`:                                           "put the value in quotes",
		`{GOOD, tools: [{name: "get weather"}]}`:                           "tools: item 1: name:",
		`{GOOD, tools: [{name: t}, {name: t}]}`:                            "an earlier item",
		`{GOOD, tools: [{name: t, parameters: "{"}]}`:                      "parameters: is not a JSON object",
		`{GOOD, tools: [{name: t, parameters: [city]}]}`:                   "parameters: is not a JSON object",
		`{GOOD, tools: [{name: t, parameters: {city: string}}]}`:           `"type": "object"`,
		`{GOOD, tools: [{name: t, parameters: {properties: {1.10: {}}}}]}`: "key that is not text",
		`{GOOD, tools: [{name: t, parameters: {enum: [2026-01-01]}}]}`:     "has a date",
	} {
		_, err := Load(writeFile(t, "annal.yaml", "agents: ["+expand.Replace(text)+"]"), nil)
		wantError(t, err, cause)
		if err != nil && strings.Contains(err.Error(), secret) {
			t.Errorf("%s: the key is in %v", text, err)
		}
	}
}
