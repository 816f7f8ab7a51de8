package config

import (
	"flag"
	"fmt"
	"os"
	"reflect"
	"strings"
	"testing"
)

var update = flag.Bool("update", false, "rewrite the table in docs/configuration.md")

func TestReferenceIsCurrent(t *testing.T) {
	const (
		path  = "../docs/configuration.md"
		begin = "<!-- Generated from config/config.go by: go test ./config -update -->\n"
		end   = "<!-- End of generated table -->"
	)
	page, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	before, rest, _ := strings.Cut(strings.ReplaceAll(string(page), "\r\n", "\n"), begin)
	got, after, ok := strings.Cut(rest, end)
	if !ok {
		t.Fatalf("%s has lost the comments around its table", path)
	}
	want := "\n| Key | Environment | Default | Meaning |\n|---|---|---|---|\n" +
		referenceRows(t, reflect.TypeFor[Config](), "") + "\n"
	if *update {
		if err := os.WriteFile(path, []byte(before+begin+want+end+after), 0o644); err != nil {
			t.Fatal(err)
		}
	} else if got != want {
		t.Errorf("%s is out of date; run go test ./config -update", path)
	}
}

// referenceRows describes a struct: the configuration, or the entries of a list.
func referenceRows(t *testing.T, of reflect.Type, list string) string {
	code := func(s string) string {
		if s == "" {
			return ""
		}
		return "`" + s + "`"
	}
	var rows strings.Builder
	for _, s := range settingsOf(reflect.New(of).Elem()) {
		meaning := s.tag.Get("help")
		if meaning == "" || s.tag.Get("key") == "" {
			t.Errorf("setting %q needs a key and a help tag", list+s.key)
		}
		if words := strings.Fields(s.tag.Get("oneof")); len(words) > 0 {
			meaning += ": `" + strings.Join(words, "`, `") + "`"
		}
		switch least, most := s.tag.Get("min"), s.tag.Get("max"); {
		case least != "" && most != "":
			meaning += "; " + least + " to " + most
		case least != "":
			meaning += "; at least " + least
		case most != "":
			meaning += "; at most " + most
		}
		env := s.envName()
		if list != "" {
			env = ""
		}
		fmt.Fprintf(&rows, "| %s | %s | %s | %s |\n", code(list+s.key), code(env), code(s.tag.Get("default")), meaning)
		if s.value.Kind() == reflect.Slice && s.value.Type().Elem().Kind() == reflect.Struct {
			rows.WriteString(referenceRows(t, s.value.Type().Elem(), list+s.key+"[]."))
		}
	}
	return rows.String()
}
