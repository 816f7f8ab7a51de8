package config

import (
	"encoding/binary"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"
	"unicode/utf16"

	"github.com/spf13/pflag"
)

func TestMain(m *testing.M) {
	for _, variable := range os.Environ() {
		if name, _, _ := strings.Cut(variable, "="); strings.HasPrefix(name, envPrefix) {
			os.Unsetenv(name)
		}
	}
	os.Exit(m.Run())
}

func writeFile(t *testing.T, name, content string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), name)
	if err := os.WriteFile(path, []byte(content), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func parseFlags(t *testing.T, args ...string) *pflag.FlagSet {
	t.Helper()
	flags := pflag.NewFlagSet("test", pflag.ContinueOnError)
	AddFlags(flags, "data", "listen", "insecure", "log.level")
	if err := flags.Parse(args); err != nil {
		t.Fatal(err)
	}
	return flags
}

func wantConfig(t *testing.T, file string, flags *pflag.FlagSet, want Config) {
	t.Helper()
	if got, err := Load(file, flags); err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v, %v\nwant %+v", got, err, want)
	}
}

func wantError(t *testing.T, err error, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if err == nil || !strings.Contains(err.Error(), part) {
			t.Errorf("error is %v, want one with %q", err, part)
		}
	}
}

func TestDefaults(t *testing.T) {
	cfg := Default()
	if cfg.Listen != "127.0.0.1:7741" || cfg.Insecure || cfg.Limits.MaxMessageSize != 10<<20 ||
		cfg.Timeouts.Shutdown != Duration(10*time.Second) {
		t.Errorf("got %+v", cfg)
	}
	wantConfig(t, "", nil, cfg)
	wantConfig(t, writeFile(t, "empty.yaml", "log:\n  # level: debug\nlisten:\n"), parseFlags(t), cfg)
}

func TestPrecedence(t *testing.T) {
	file := writeFile(t, "a.yaml", "data: file\nlisten: file:1\ninsecure: true\nlog: {level: warn, format: json}")
	t.Setenv("ANNAL_CONFIG", file)
	t.Setenv("ANNAL_DATA", "env")
	t.Setenv("ANNAL_LISTEN", "env:1")
	t.Setenv("ANNAL_LOG_FORMAT", "")
	t.Setenv("ANNAL_LIMITS_MAX_CONNECTIONS", "7")
	want := Default()
	want.Data, want.Listen, want.Log, want.Limits.MaxConnections = "flag", "env:1", Log{"warn", "json"}, 7
	wantConfig(t, "", parseFlags(t, "--data=flag", "--insecure=false"), want)
}

func TestFilesAsPeopleSaveThem(t *testing.T) {
	want := Default()
	want.Data, want.Insecure, want.Log.Level = "données", true, "debug"
	want.Storage.SegmentSize, want.Limits.MaxMessageSize, want.Limits.MaxConnections = 1<<20, 2e6, 5000000
	want.Timeouts.Ping = Duration(48 * time.Hour)
	inUTF16 := func(s string, order binary.AppendByteOrder) string {
		var b []byte
		for _, unit := range utf16.Encode([]rune(s)) {
			b = order.AppendUint16(b, unit)
		}
		return string(b)
	}
	for name, text := range map[string]string{
		"a.YML": "data: données\ninsecure: yes\nlog.level: DEBUG\nstorage:\n  segment_size: 1048576\n" +
			"limits:\n  max_message_size: 2 MB\n  max_connections: 5000000\ntimeouts:\n  ping: 2 days\n",
		"a.toml": "data = 'données'\ninsecure = true\nlog.level = 'debug'\n[storage]\nsegment_size = '1MiB'\n" +
			"[limits]\nmax_message_size = '2mb'\nmax_connections = 5_000_000\n[timeouts]\nping = '2d'\n",
		"a.json": `{"data":"données","insecure":true,"log":{"level":"debug"},"storage":{"segment_size":1048576},` + "\n" +
			`"limits":{"max_message_size":2e6,"max_connections":5000000},"timeouts":{"ping":"48h"}}`,
	} {
		crlf := strings.ReplaceAll(text, "\n", "\r\n")
		for _, form := range []string{
			text, crlf, "\ufeff" + crlf, strings.ReplaceAll(text, "\n", "\r"),
			inUTF16("\ufeff"+crlf, binary.LittleEndian), inUTF16("\ufeff"+text, binary.BigEndian),
			inUTF16(text, binary.LittleEndian), inUTF16(text, binary.BigEndian),
		} {
			wantConfig(t, writeFile(t, name, form), nil, want)
		}
	}
}

func TestBadFiles(t *testing.T) {
	for _, c := range []struct{ name, content, want string }{
		{"a.yaml", "lisen: :1", `unknown key "lisen"; did you mean "listen"?`},
		{"a.yaml", "lisen:", `unknown key "lisen"`},
		{"a.yaml", "data_dir: x", `did you mean "data"?`},
		{"a.yaml", "segment_size: 1MB", `did you mean "storage.segment_size"?`},
		{"a.yaml", "limits: {maxConnections: 1}", `did you mean "limits.max_connections"?`},
		{"a.toml", "[timeout]\nping = '1s'", `did you mean "timeouts.ping"?`},
		{"a.yaml", "log: debug", "log is a section"},
		{"a.yaml", "listen: {port: 1}", "listen is not a section"},
		{"a.yaml", "data: [a]", "data: takes a single value"},
		{"a.yaml", "data: 007", "data: takes text: put the value in quotes"},
		{"a.yaml", "data: ''", "data: is empty"},
		{"a.yaml", "listen: 7741", `listen: "7741" is not a host and port`},
		{"a.yaml", "listen: a:70000", "is not a host and port"},
		{"a.yaml", "insecure: maybe", "neither true nor false"},
		{"a.yaml", "log: {level: loud}", `log.level: "loud" is not one of debug, info, warn, error`},
		{"a.yaml", "timeouts: {ping: 30}", `timeouts.ping: "30" needs a unit`},
		{"a.json", `{"timeouts":{"ping":30}}`, `timeouts.ping: "30" needs a unit`},
		{"a.yaml", "timeouts: {ping: 0}", "below the minimum, 1ms"},
		{"a.yaml", "storage: {segment_size: 64kB}", "below the minimum, 64KiB"},
		{"a.yaml", "limits: {max_message_size: 11MB}", "above the maximum, 10MiB"},
		{"a.yaml", "limits: {max_connections: 1.5}", "not a whole number"},
		{"a.yaml", "data: a\ndata: b", "line 2"},
		{"a.yaml", "data: a\n\tlisten: b", "line 2"},
		{"a.toml", "data = 'a'\nlisten = ", "line 2"},
		{"a.json", "{\n\"data\": \"a\",\n}", "line 3"},
		{"a.json", "{\n\"data\": \"caf\xe9\"}", "line 2 is not UTF-8"},
		{"a.ini", "data = a", "must end in .yaml"},
		{"a.yaml", strings.Repeat("#", int(maxFileSize)+1), "larger than 4MiB"},
	} {
		_, err := Load(writeFile(t, c.name, c.content), nil)
		wantError(t, err, c.name, c.want)
	}
}

func TestMissingFile(t *testing.T) {
	_, err := Load(filepath.Join(t.TempDir(), "absent.yaml"), nil)
	wantError(t, err, "config file", "absent.yaml")
}

func TestEveryProblemIsNamedWithItsOrigin(t *testing.T) {
	t.Setenv("ANNAL_TIMEOUTS_WRITE", "5")
	_, err := Load(writeFile(t, "a.yaml", "colour: red"), parseFlags(t, "--log-level=x"))
	wantError(t, err, `a.yaml: unknown key "colour"`+"\n", `ANNAL_TIMEOUTS_WRITE: "5" needs a unit`, `--log-level: "x"`)
}

func TestHomeFolder(t *testing.T) {
	home := t.TempDir()
	t.Setenv("HOME", home)
	t.Setenv("USERPROFILE", home)
	want := Default()
	want.Data = filepath.Join(home, "annal")
	wantConfig(t, "", parseFlags(t, "--data=~/annal"), want)
}

func TestUnknownEnv(t *testing.T) {
	for _, name := range []string{"ANNAL_PORT", "ANNAL_LISEN", "ANNAL_TOKEN", "ANNAL_SERVER", "ANNAL_USER", "ANNAL_DATA"} {
		t.Setenv(name, "annal-data")
	}
	if got := UnknownEnv(); !slices.Equal(got, []string{"ANNAL_LISEN", "ANNAL_PORT"}) {
		t.Errorf("got %v", got)
	}
	wantConfig(t, "", nil, Default())
}

func TestListsAndNestedSections(t *testing.T) {
	type rule struct {
		Pattern string   `key:"pattern"`
		Age     Duration `key:"max_age" default:"1h"`
		Roles   []string `key:"roles"`
	}
	type nested struct {
		Auth struct {
			JWT struct {
				Audiences []string `key:"audiences"`
			} `key:"jwt"`
		} `key:"auth"`
		Rules []rule `key:"rules"`
	}
	var want nested
	want.Auth.JWT.Audiences = []string{"Web", "b"}
	want.Rules = []rule{{"Chat.*", Duration(time.Hour), []string{"A"}}, {"x", Duration(time.Minute), nil}}
	check := func(file string) {
		t.Helper()
		var got nested
		if err := load(&got, file, nil); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%s: got %+v, %v", file, got, err)
		}
	}
	check(writeFile(t, "a.yaml", "auth: {jwt: {audiences: [Web, b]}}\nrules:\n- {pattern: Chat.*, roles: [A]}\n- {pattern: x, max_age: 1m}"))
	check(writeFile(t, "a.toml", "auth.jwt.audiences = ['Web', 'b']\n[[rules]]\npattern = 'Chat.*'\nroles = ['A']\n[[rules]]\npattern = 'x'\nmax_age = '1m'"))
	for content, part := range map[string]string{
		"rules: [{}, {patern: x}]": `rules: item 2: unknown key "patern"; did you mean "pattern"?`,
		"rules: [{max_age: 5}]":    `rules: item 1: max_age: "5" needs a unit`,
		"rules: [x]":               "item 1: takes keys and values",
		"rules: 5":                 "takes a list",
	} {
		wantError(t, load(new(nested), writeFile(t, "a.yaml", content), nil), part)
	}

	t.Setenv("ANNAL_AUTH_JWT_AUDIENCES", "Web, b")
	t.Setenv("ANNAL_RULES", `[{"pattern":"Chat.*","roles":["A"]},{"pattern":"x","max_age":"1m"}]`)
	check(writeFile(t, "a.yaml", "rules: [{pattern: replaced}]"))
}

func TestSizeString(t *testing.T) {
	for size, want := range map[Size]string{0: "0B", 1025: "1025B", 1536 << 10: "1536KiB", 1 << 62: "4EiB"} {
		if got := size.String(); got != want {
			t.Errorf("got %s, want %s", got, want)
		}
	}
}
