package config

import (
	"strings"
	"testing"
)

func TestBadAccessSettingsAreNamed(t *testing.T) {
	hash := strings.Repeat("ab", 32)
	for text, cause := range map[string]string{
		`auth: {jwt: {secret: ""}}`:                                                "auth.jwt.secret: is empty",
		`auth: {api_keys: [{name: a}]}`:                                            "item 1: hash is missing",
		`auth: {api_keys: [{hash: ` + hash + `}]}`:                                 "name is missing",
		`auth: {api_keys: [{name: a, hash: ` + hash + `, publish: ["u.{user}"]}]}`: "only in auth.rules",
		`auth: {rules: [{publish: ["chat*"]}]}`:                                    "publish: item 1: channel name",
		`auth: {rules: [{subscribe: ["u.{sub}"]}]}`:                                "not a placeholder",
		`auth: {rules: [{role: [a], publish: [b]}]}`:                               `did you mean "roles"`,
		`auth: {rules: [{roles: [], publish: [b]}]}`:                               "roles is empty",
		`auth: {rules: [{roles: , publish: [b]}]}`:                                 "roles: has no value",
		`channels: [{max_count: 1}]`:                                               "pattern is missing",
		`channels: [{pattern: "_run.*", max_count: 1}]`:                            "server's own",
		`channels: [{pattern: a, max_count: 0}]`:                                   "below the minimum",
		`channels: [{pattern: a, max_age: 1d, keep_forever: true}]`:                "cannot go with",
		`origins: ["https://app.test/"]`:                                           "not an origin",
		`origins: ["app.test"]`:                                                    "not an origin",
		`origins: ["https://*app.test"]`:                                           "not an origin",
		`origins: ["https://app.test:443"]`:                                        "never match",
	} {
		_, err := Load(writeFile(t, "annal.yaml", text), nil)
		wantError(t, err, cause)
	}
}

func TestNoErrorRepeatsASecret(t *testing.T) {
	const secret = "90817263"
	for name, texts := range map[string][]string{
		"annal.yaml": {
			"auth: {jwt: {secret: S}}", "auth: {jwt: {secret: *S}}", "auth: {jwt: {secret: {S}}}", "auth: {jwt: {secret: [S]}}",
			"auth: {jwt: {secret:S}}", "auth: {jwt: {secret=S}}", "auth: {jwt: S}", `auth: {jwt: {secret: "S}}`,
			"auth: {jwt: {secret: !!bool S}}", "auth: {jwt: {secrt: xS}}", "xS",
			"auth: {api_keys: [{name: a, hash: annal_S}]}", "auth: {api_keys: [{name: a, key: annal_S}]}",
			"auth: {api_keys: [annal_S]}", "auth: {api_keys: annal_S}",
		},
		"annal.toml": {"[auth.jwt]\nsecret = xS", "[auth.jwt]\nsecret = SSSS", "[auth.jwt]\nsecret = Sx"},
		"annal.json": {`{"auth":{"jwt":{"secret":xS}}}`},
	} {
		for _, text := range texts {
			_, err := Load(writeFile(t, name, strings.ReplaceAll(text, "S", secret)), nil)
			if err == nil || strings.Contains(err.Error(), secret[:6]) {
				t.Errorf("%q: got %v", text, err)
			}
		}
	}
}
