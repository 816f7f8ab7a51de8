package config

import (
	"fmt"
	"os"
	"reflect"
	"slices"
	"strings"
)

// UnknownEnv returns the sorted names of the ANNAL_* variables that mean
// nothing to Annal. They are likely typos, but not errors: container platforms
// set such names by themselves.
func UnknownEnv() []string {
	known := []string{envConfig, "ANNAL_SERVER", "ANNAL_TOKEN", "ANNAL_USER", "ANNAL_CA_FILE"}
	for _, s := range settingsOf(reflect.ValueOf(new(Config)).Elem()) {
		known = append(known, s.envName())
	}
	var unknown []string
	for _, variable := range os.Environ() {
		name, _, _ := strings.Cut(variable, "=")
		if strings.HasPrefix(name, envPrefix) && !slices.Contains(known, name) {
			unknown = append(unknown, name)
		}
	}
	slices.Sort(unknown)
	return unknown
}

// checkKey fails unless key names a setting, or a section left empty.
func checkKey(settings []setting, key string, value any) error {
	// "secret:VALUE" and "secret=VALUE" are read as keys, and the value must not be repeated.
	if end := strings.IndexAny(key, ":= "); end >= 0 {
		key = key[:end+1] + "..."
	}
	for _, s := range settings {
		switch {
		case s.key == key:
			return nil
		case strings.HasPrefix(key, s.key+".") && s.tag.Get("format") == "secret":
			return fmt.Errorf("%s takes text: put the value in quotes", s.key)
		case strings.HasPrefix(key, s.key+"."):
			return fmt.Errorf("unknown key %q: %s is not a section", key, s.key)
		case strings.HasPrefix(s.key, key+"."):
			if value == nil {
				return nil
			}
			return fmt.Errorf("%s is a section, with keys such as %s", key, s.key)
		}
	}
	if near := nearestKey(settings, key); near != "" {
		return fmt.Errorf("unknown key %q; did you mean %q?", key, near)
	}
	return fmt.Errorf("unknown key %q", key)
}

// nearestKey finds the setting that key misspells, or puts in the wrong section.
func nearestKey(settings []setting, key string) string {
	last := func(key string) string { return key[strings.LastIndex(key, ".")+1:] }
	nearest, least := "", min(len(key)/3+2, 5)
	for _, s := range settings {
		distance := min(editDistance(key, s.key), 1+2*editDistance(last(key), last(s.key)))
		if strings.HasPrefix(key, s.key+"_") { // data_dir, listen_address
			distance = min(distance, 2)
		}
		if distance < least {
			nearest, least = s.key, distance
		}
	}
	return nearest
}

func editDistance(a, b string) int {
	row := make([]int, len(b)+1)
	for j := range row {
		row[j] = j
	}
	for i := range len(a) {
		diagonal := row[0]
		row[0]++
		for j := range len(b) {
			if a[i] != b[j] {
				diagonal++
			}
			diagonal, row[j+1] = row[j+1], min(diagonal, row[j]+1, row[j+1]+1)
		}
	}
	return row[len(b)]
}
