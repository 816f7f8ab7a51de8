package mdp

import (
	"fmt"
	"regexp"
	"slices"
	"strings"
)

const maxPathLen = 1024

var (
	word          = regexp.MustCompile(`^[.:]?[a-z0-9][a-z0-9_-]*$`)
	reservedNames = map[string]string{"skill.md": Skill, "SKILL.md": Skill, "prompt.md": Prompt, "PROMPT.md": Prompt}
)

// split checks a concrete path or a pattern, and returns at least one segment.
func split(path string, pattern bool) ([]string, error) {
	if !strings.HasPrefix(path, "/") || len(path) > maxPathLen {
		return nil, fmt.Errorf("a path begins with / and is at most %d bytes", maxPathLen)
	}
	segments := strings.Split(path[1:], "/")
	for i, segment := range segments {
		if reservedNames[segment] != "" && i == len(segments)-1 || word.MatchString(segment) && (pattern || segment[0] != ':') {
			continue
		}
		return nil, fmt.Errorf("segment %d of the path is not a word of lowercase letters, digits, _ and -", i+1)
	}
	return segments, nil
}

// Match returns the entry that a client would run for a concrete path, with the values of its parameters.
func (c Catalog) Match(method, path string) (entry Entry, params map[string]string, found bool) {
	segments, err := split(path, false)
	if err != nil {
		return entry, nil, false
	}
	var best []int
	for _, candidate := range c {
		if candidate.Method != method || strings.Count(candidate.Path, "/") != len(segments) {
			continue
		}
		if score, values := fit(candidate.Path, segments); slices.Compare(score, best) > 0 {
			entry, params, best = candidate, values, score
		}
	}
	return entry, params, best != nil
}

// fit scores each segment, a literal above a parameter. It returns nothing if one differs.
func fit(pattern string, segments []string) (score []int, params map[string]string) {
	params = map[string]string{}
	for i, wanted := range strings.Split(pattern, "/")[1:] {
		switch name, isParam := strings.CutPrefix(wanted, ":"); {
		case isParam:
			score, params[name] = append(score, 0), segments[i]
		case wanted == segments[i]:
			score = append(score, 1)
		default:
			return nil, nil
		}
	}
	return score, params
}

// Params names the entry's parameters, each once.
func (e Entry) Params() (names []string) {
	for segment := range strings.SplitSeq(e.Path, "/") {
		if name, isParam := strings.CutPrefix(segment, ":"); isParam && !slices.Contains(names, name) {
			names = append(names, name)
		}
	}
	return names
}

// Fill returns the concrete path that has these values for the entry's parameters.
func (e Entry) Fill(params map[string]string) (string, error) {
	segments := strings.Split(e.Path, "/")
	for i, segment := range segments {
		if name, isParam := strings.CutPrefix(segment, ":"); isParam {
			if segments[i] = params[name]; !word.MatchString(segments[i]) || segments[i][0] == ':' {
				return "", fmt.Errorf("the parameter %s must be a word of lowercase letters, digits, _ and -", name)
			}
		}
	}
	return strings.Join(segments, "/"), nil
}
