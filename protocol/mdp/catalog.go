package mdp

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"strings"
)

// maxPaths bounds a catalog.
const maxPaths = 1000

// The types of a catalog's entries.
const (
	Endpoint = "endpoint"
	Skill    = "skill"
	Prompt   = "prompt"
)

// Client describes a client.
type Client struct {
	ID          string          `json:"id"`
	Name        string          `json:"name"`
	Description string          `json:"description,omitempty"`
	Version     string          `json:"version,omitempty"`
	Platform    string          `json:"platform,omitempty"`
	Metadata    json.RawMessage `json:"metadata,omitempty"`
	Paths       Catalog         `json:"paths"`
}

// UnmarshalJSON checks the description too.
func (c *Client) UnmarshalJSON(data []byte) (err error) {
	type plain Client
	if err := json.Unmarshal(data, (*plain)(c)); err != nil {
		return err
	}
	if c.ID == "" || c.Paths == nil {
		return errors.New("a client needs id and paths")
	}
	c.Metadata, err = object("metadata", c.Metadata)
	return err
}

// Catalog is what a client offers, in its own order.
type Catalog []Entry

// UnmarshalJSON refuses the whole catalog over one bad entry.
func (c *Catalog) UnmarshalJSON(data []byte) error {
	if string(data) == "null" {
		return nil
	}
	decoder := json.NewDecoder(strings.NewReader(string(data)))
	if first, _ := decoder.Token(); first != json.Delim('[') {
		return errors.New("paths must be an array")
	}
	for *c = (Catalog{}); decoder.More(); {
		if len(*c) == maxPaths {
			return fmt.Errorf("a catalog has at most %d paths", maxPaths)
		}
		var entry Entry
		if err := decoder.Decode(&entry); err != nil {
			return fmt.Errorf("paths[%d]: %w", len(*c), explain(err))
		}
		*c = append(*c, entry)
	}
	return nil
}

// Entry is one path. One that was decoded is encoded as it came, with its unknown fields.
type Entry struct {
	Type string `json:"type"`
	// Path is a pattern.
	Path string `json:"path"`
	// Method is GET for a skill or a prompt.
	Method       string          `json:"method,omitempty"`
	Description  string          `json:"description,omitempty"`
	ContentType  string          `json:"contentType,omitempty"`
	InputSchema  json.RawMessage `json:"inputSchema,omitempty"`
	OutputSchema json.RawMessage `json:"outputSchema,omitempty"`

	raw string
}

type plainEntry Entry

// MarshalJSON implements [json.Marshaler].
func (e Entry) MarshalJSON() ([]byte, error) {
	if e.raw == "" {
		return json.Marshal(plainEntry(e))
	}
	return []byte(e.raw), nil
}

// UnmarshalJSON checks the entry too.
func (e *Entry) UnmarshalJSON(data []byte) error {
	if err := json.Unmarshal(data, (*plainEntry)(e)); err != nil {
		return err
	}
	segments, err := split(e.Path, true)
	if err != nil {
		return err
	}
	if wanted := cmp.Or(reservedNames[segments[len(segments)-1]], Endpoint); e.Type != wanted {
		return fmt.Errorf("%.64q is the path of type %s, not %.16q", e.Path, wanted, e.Type)
	}
	if e.raw = string(data); e.Type != Endpoint {
		e.Method = "GET"
	}
	var inputErr, outputErr error
	e.InputSchema, inputErr = object("inputSchema", e.InputSchema)
	e.OutputSchema, outputErr = object("outputSchema", e.OutputSchema)
	return cmp.Or(checkMethod(e.Method), inputErr, outputErr)
}

// Depth is how far down a listing must go to show the entry.
func (e Entry) Depth() int { return max(strings.Count(e.Path, "/")-2, 1) }

// Connection says how a client is connected. It holds no credential.
type Connection struct {
	// Mode is "ws" or "http-loop".
	Mode   string `json:"mode"`
	Secure bool   `json:"secure"`
	// AuthSource is "none", "message", "transport" or "transport+message".
	AuthSource string `json:"authSource"`
}
