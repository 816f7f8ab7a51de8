package config

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/spf13/pflag"
	"github.com/spf13/viper"

	"github.com/annal-project/annal/internal/human"
)

const (
	envConfig   = "ANNAL_CONFIG"
	maxFileSize = Size(4 << 20)
)

// Default returns the settings of a server that was given none.
func Default() Config {
	var cfg Config
	setDefaults(settingsOf(reflect.ValueOf(&cfg).Elem()))
	return cfg
}

// AddFlags defines a flag for each of the given keys: "log.level" becomes --log-level.
func AddFlags(flags *pflag.FlagSet, keys ...string) {
	for _, s := range settingsOf(reflect.ValueOf(new(Config)).Elem()) {
		if !slices.Contains(keys, s.key) {
			continue
		}
		help := s.tag.Get("help")
		if words := strings.Fields(s.tag.Get("oneof")); len(words) > 0 {
			help += ": " + strings.Join(words, ", ")
		}
		if s.value.Kind() == reflect.Bool {
			flags.Bool(s.flagName(), s.tag.Get("default") == "true", help)
		} else {
			flags.String(s.flagName(), s.tag.Get("default"), help)
		}
	}
}

// Load reads the settings from flags (which may be nil), the environment and a
// YAML, TOML or JSON file. With no file given it reads the one that
// ANNAL_CONFIG names, if any. The error names every bad key and value, and
// where each came from.
func Load(file string, flags *pflag.FlagSet) (Config, error) {
	var cfg Config
	if err := load(&cfg, cmp.Or(file, os.Getenv(envConfig)), flags); err != nil {
		return Config{}, err
	}
	if err := cfg.Cluster.check(); err != nil {
		return Config{}, err
	}
	return cfg, nil
}

func load(target any, file string, flags *pflag.FlagSet) error {
	settings := settingsOf(reflect.ValueOf(target).Elem())
	setDefaults(settings)

	v := viper.NewWithOptions(viper.WithDecoderRegistry(listKeeper{}))
	if file != "" {
		if err := readFile(v, file); err != nil {
			return fmt.Errorf("config file %s: %w", file, err)
		}
	}
	var problems []error
	for _, key := range slices.Sorted(slices.Values(v.AllKeys())) {
		if err := checkKey(settings, key, v.Get(key)); err != nil {
			problems = append(problems, fmt.Errorf("%s: %w", file, err))
		}
	}
	// Layers go on from the bottom up, so that each value's origin is known and
	// a bad one is reported even while a higher layer hides it.
	for _, s := range settings {
		apply := func(origin string, raw any) {
			if err := s.set(raw); err != nil {
				problems = append(problems, fmt.Errorf("%s: %w", origin, err))
			}
		}
		if raw := v.Get(s.key); raw != nil {
			if list, ok := raw.(keptList); ok {
				raw = []any(list)
			}
			apply(file+": "+s.key, raw)
		}
		if text := os.Getenv(s.envName()); text != "" {
			apply(s.envName(), text)
		}
		if flags != nil && flags.Changed(s.flagName()) {
			apply("--"+s.flagName(), flags.Lookup(s.flagName()).Value.String())
		}
	}
	return errors.Join(problems...)
}

func readFile(v *viper.Viper, path string) error {
	text, err := readText(path)
	if err != nil {
		var pathErr *os.PathError
		if errors.As(err, &pathErr) {
			return pathErr.Err // the caller names the file
		}
		return err
	}
	format := strings.ToLower(strings.TrimPrefix(filepath.Ext(path), "."))
	if !slices.Contains([]string{"yaml", "yml", "toml", "json"}, format) {
		return errors.New("the name must end in .yaml, .yml, .toml or .json")
	}
	v.SetConfigType(format)
	err = v.ReadConfig(bytes.NewReader(text))

	// YAML errors name their line; the other two only carry a position.
	var jsonErr *json.SyntaxError
	var tomlErr interface {
		error
		Position() (line, column int)
	}
	switch {
	case errors.As(err, &jsonErr):
		before := text[:max(jsonErr.Offset-1, 0)]
		return fmt.Errorf("line %d: %w", 1+bytes.Count(before, []byte("\n")), jsonErr)
	case errors.As(err, &tomlErr):
		line, _ := tomlErr.Position()
		return fmt.Errorf("line %d: %w", line, withoutValues(tomlErr))
	case err != nil && strings.Contains(err.Error(), "unknown anchor"):
		return errors.New("a value begins with * but names no anchor: put it in quotes")
	}
	return withoutValues(cmp.Or(errors.Unwrap(err), err))
}

var quotedValue = regexp.MustCompile("(?s) `.*`| strconv.*\":")

// withoutValues drops what a parser quotes from the file, which may be a secret.
func withoutValues(err error) error {
	if err == nil {
		return nil
	}
	return errors.New(quotedValue.ReplaceAllString(err.Error(), ""))
}

// readText returns a file as valid UTF-8 with LF line ends.
func readText(path string) ([]byte, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	text, err := io.ReadAll(io.LimitReader(human.NewTextReader(f), int64(maxFileSize)+1))
	if err != nil {
		return nil, err
	}
	if Size(len(text)) > maxFileSize {
		return nil, fmt.Errorf("larger than %s", maxFileSize)
	}
	text = []byte(strings.NewReplacer("\r\n", "\n", "\r", "\n").Replace(string(text)))
	for i, line := range bytes.Split(text, []byte("\n")) {
		if !utf8.Valid(line) {
			return nil, fmt.Errorf("line %d is not UTF-8; save the file as UTF-8", i+1)
		}
	}
	return text, nil
}
