package config

import (
	"cmp"
	"encoding"
	"errors"
	"fmt"
	"maps"
	"net"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strconv"
	"strings"

	"go.yaml.in/yaml/v3"
)

const envPrefix = "ANNAL_"

// setting is a field of a configuration struct that is not a section.
type setting struct {
	key   string // dotted, such as "log.level"
	tag   reflect.StructTag
	value reflect.Value
}

// settingsOf lists the settings of an addressable struct in declaration order.
func settingsOf(section reflect.Value) []setting {
	var all []setting
	for field, value := range section.Fields() {
		key := field.Tag.Get("key")
		if value.Kind() != reflect.Struct {
			all = append(all, setting{key, field.Tag, value})
			continue
		}
		for _, s := range settingsOf(value) {
			s.key = key + "." + s.key
			all = append(all, s)
		}
	}
	return all
}

func (s setting) envName() string {
	return envPrefix + strings.ToUpper(strings.ReplaceAll(s.key, ".", "_"))
}

func (s setting) flagName() string {
	return cmp.Or(s.tag.Get("flag"), strings.NewReplacer(".", "-", "_", "-").Replace(s.key))
}

func (s setting) isSchema() bool { return s.tag.Get("format") == "schema" }

func setDefaults(settings []setting) {
	for _, s := range settings {
		if text, ok := s.tag.Lookup("default"); ok {
			if err := s.set(text); err != nil {
				panic(fmt.Sprintf("config: default of %s: %v", s.key, err))
			}
		}
	}
}

// set stores raw, which is text or whatever a file's decoder produced.
func (s setting) set(raw any) error {
	if s.value.Kind() == reflect.Slice {
		return s.setList(raw)
	}
	if _, isText := raw.(string); !isText && s.isSchema() {
		var err error
		if raw, err = schemaText(raw); err != nil {
			return err
		}
	}
	text, isText := raw.(string)
	switch raw := raw.(type) {
	case string:
	case nil:
		return errors.New("has no value")
	case []any, map[string]any, map[any]any:
		return errors.New("takes a single value, not a list or section")
	case float64:
		text = strconv.FormatFloat(raw, 'f', -1, 64)
	default:
		text = fmt.Sprint(raw)
	}
	if s.value.Kind() != reflect.String {
		if err := parseInto(s.value, text); err != nil {
			return err
		}
		return s.checkBounds(text)
	}
	text, err := s.checkString(text)
	if err == nil && !isText {
		// The decoder has already changed it: 007 is now 7, and 1.10 is 1.1.
		err = errors.New("takes text: put the value in quotes")
	}
	s.value.SetString(text)
	return err
}

func parseInto(value reflect.Value, text string) error {
	text = strings.TrimSpace(text)
	switch target := value.Addr().Interface().(type) {
	case encoding.TextUnmarshaler:
		return target.UnmarshalText([]byte(text))
	case *bool:
		switch strings.ToLower(text) {
		case "true", "yes", "on", "1":
			*target = true
		case "false", "no", "off", "0":
			*target = false
		default:
			return fmt.Errorf("%q is neither true nor false", text)
		}
	case *int, *int64:
		n, err := strconv.ParseInt(text, 10, value.Type().Bits())
		if err != nil {
			return fmt.Errorf("%q is not a whole number", text)
		}
		value.SetInt(n)
	default:
		panic(fmt.Sprintf("config: no parser for a setting of type %s", value.Type()))
	}
	return nil
}

func (s setting) checkBounds(text string) error {
	bound := func(text string) int64 {
		value := reflect.New(s.value.Type()).Elem()
		if err := parseInto(value, text); err != nil {
			panic(fmt.Sprintf("config: bound of %s: %v", s.key, err))
		}
		return value.Int()
	}
	if least, ok := s.tag.Lookup("min"); ok && s.value.Int() < bound(least) {
		return fmt.Errorf("%q is below the minimum, %s", text, least)
	}
	if most, ok := s.tag.Lookup("max"); ok && s.value.Int() > bound(most) {
		return fmt.Errorf("%q is above the maximum, %s", text, most)
	}
	return nil
}

// checkString applies the oneof and format tags, and returns the text to store.
func (s setting) checkString(text string) (string, error) {
	if words := strings.Fields(s.tag.Get("oneof")); len(words) > 0 {
		if word := strings.ToLower(strings.TrimSpace(text)); slices.Contains(words, word) {
			return word, nil
		}
		return "", fmt.Errorf("%q is not one of %s", text, strings.Join(words, ", "))
	}
	switch s.tag.Get("format") {
	case "address", "optional address":
		text = strings.TrimSpace(text)
		// YAML may have read a bare off as false.
		if s.tag.Get("format") != "address" && (strings.EqualFold(text, Off) || text == "false") {
			return Off, nil
		}
		_, port, _ := net.SplitHostPort(text)
		if _, err := strconv.ParseUint(port, 10, 16); err != nil {
			return "", fmt.Errorf("%q is not a host and port such as 127.0.0.1:7741", text)
		}
	case "path":
		if text == "" && s.tag.Get("default") != "" {
			return "", errors.New("is empty")
		}
		// No shell expands the ~ in a file or in --data=~/annal.
		if rest, ok := strings.CutPrefix(text, "~/"); ok {
			home, err := os.UserHomeDir()
			return filepath.Join(home, rest), err
		}
	default:
		if check := formats[s.tag.Get("format")]; check != nil {
			return text, check(text)
		}
	}
	return text, nil
}

// setList replaces a list. As text, a list is JSON or comma-separated values.
func (s setting) setList(raw any) error {
	var items []any
	switch raw := raw.(type) {
	case []any:
		items = raw
	case string:
		if strings.HasPrefix(strings.TrimSpace(raw), "[") {
			if yaml.Unmarshal([]byte(raw), &items) != nil { // its error may quote a secret
				return errors.New("is not a valid JSON list")
			}
			break
		}
		for item := range strings.SplitSeq(raw, ",") {
			if item = strings.TrimSpace(item); item != "" {
				items = append(items, item)
			}
		}
	default:
		return errors.New("takes a list")
	}
	s.value.Set(reflect.MakeSlice(s.value.Type(), len(items), len(items)))
	for i, item := range items {
		element := setting{s.key, s.tag, s.value.Index(i)}
		set := element.set
		if element.value.Kind() == reflect.Struct {
			set = element.setEntry
		}
		if err := set(item); err != nil {
			return fmt.Errorf("item %d: %w", i+1, err)
		}
	}
	return checkUnique(s.value)
}

func checkUnique(list reflect.Value) error {
	if list.Type().Elem().Kind() != reflect.Struct {
		return nil
	}
	taken := map[[2]string]bool{}
	for i := range list.Len() {
		for _, field := range settingsOf(list.Index(i)) {
			if field.tag.Get("unique") != "true" {
				continue
			}
			use := [2]string{field.key, field.value.String()}
			if taken[use] {
				return fmt.Errorf("item %d: an earlier item has the %s %q", i+1, field.key, field.value.String())
			}
			taken[use] = true
		}
	}
	return nil
}

// setEntry fills one struct of a list.
func (s setting) setEntry(raw any) error {
	entry, ok := raw.(map[string]any)
	if !ok {
		return errors.New("takes keys and values")
	}
	fields := settingsOf(s.value)
	setDefaults(fields)
	given := map[string]any{}
	flatten(given, fields, "", entry)
	for _, key := range slices.Sorted(maps.Keys(given)) {
		if err := checkKey(fields, key, given[key]); err != nil {
			return err
		}
	}
	for _, field := range fields {
		value, named := given[field.key]
		if named && value == nil { // a blank "roles:" would grant a rule to everyone
			return fmt.Errorf("%s: has no value", field.key)
		}
		if named {
			if err := field.set(value); err != nil {
				return fmt.Errorf("%s: %w", field.key, err)
			}
		}
		if field.tag.Get("required") == "true" && field.value.IsZero() {
			return fmt.Errorf("%s is missing", field.key)
		}
	}
	if entry, ok := s.value.Interface().(interface{ check() error }); ok {
		return entry.check()
	}
	return nil
}

// flatten gives an entry's keys in lower case and with dots. A schema's keys are not settings, and stay.
func flatten(into map[string]any, fields []setting, prefix string, section map[string]any) {
	for key, value := range section {
		key = prefix + strings.ToLower(key)
		isSchema := slices.ContainsFunc(fields, func(s setting) bool { return s.key == key && s.isSchema() })
		if inner, ok := value.(map[string]any); ok && !isSchema {
			flatten(into, fields, key+".", inner)
		} else {
			into[key] = value
		}
	}
}
