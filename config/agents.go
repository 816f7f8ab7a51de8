package config

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"net/url"
	"regexp"
	"strings"
	"time"

	"github.com/annal-project/annal/protocol/mtw"
)

// Agent is a worker inside the server that answers by calling a model's API.
type Agent struct {
	Name              string `key:"name" required:"true" unique:"true" format:"agent" help:"Name that tasks ask for"`
	Provider          string `key:"provider" required:"true" oneof:"openai anthropic" help:"API that the endpoint speaks"`
	BaseURL           string `key:"base_url" required:"true" format:"endpoint" help:"Its address, such as http://127.0.0.1:11434/v1 or https://api.anthropic.com"`
	Model             string `key:"model" required:"true" help:"Model to ask for"`
	APIKey            string `key:"api_key" format:"secret" help:"Key for the endpoint, if it needs one"`
	APIKeyEnv         string `key:"api_key_env" format:"secret" help:"Environment variable that holds the key instead"`
	APIKeyFile        string `key:"api_key_file" format:"path" help:"File that holds the key instead"`
	System            string `key:"system" help:"System prompt"`
	AllowSystemPrompt bool   `key:"allow_system_prompt" default:"false" help:"Let a requester add to the system prompt"`
	MaxTokens         int    `key:"max_tokens" min:"1" help:"Most tokens in one turn; if unset, 4096 for anthropic and the endpoint's choice for openai"`
	MaxConcurrent     int    `key:"max_concurrent" default:"100" min:"1" max:"10000" help:"Most runs in hand at once, counting those that wait for a tool"`
	MaxTurns          int    `key:"max_turns" default:"20" min:"1" max:"1000" help:"Most answers from the model in one run"`
	Tools             []Tool `key:"tools" help:"Functions that the model may ask the requester to run"`

	MDPClients []string `key:"mdp_clients" format:"agent" help:"Ids of the MDP clients whose paths are tools too, which the server runs itself"`
}

func (a Agent) check() error {
	if a.APIKey != "" && a.APIKeyEnv+a.APIKeyFile != "" || a.APIKeyEnv != "" && a.APIKeyFile != "" {
		return errors.New("give only one of api_key, api_key_env and api_key_file")
	}
	return nil
}

// Tool describes a function to a model.
type Tool struct {
	Name        string `key:"name" required:"true" unique:"true" format:"tool" help:"Name of the function"`
	Description string `key:"description" help:"What the model is told of it"`
	// Parameters is JSON, however it was written.
	Parameters string `key:"parameters" default:"{\"type\":\"object\",\"properties\":{}}" format:"schema" help:"JSON schema of its arguments, nested or as JSON text"`
}

const maxAgentNameLen = 128

var toolName = regexp.MustCompile(`^[a-zA-Z0-9_-]{1,64}$`)

func checkAgentName(text string) error {
	if len(text) > maxAgentNameLen {
		return fmt.Errorf("is longer than %d bytes", maxAgentNameLen)
	}
	return mtw.ValidateChannel(text)
}

func checkToolName(text string) error {
	if !toolName.MatchString(text) {
		return fmt.Errorf("%q is not 1 to 64 letters, digits, _ and -, which is what providers take", text)
	}
	return nil
}

// checkEndpoint does not quote the text, which may hold a key.
func checkEndpoint(text string) error {
	u, err := url.Parse(text)
	switch {
	case err != nil || u.Scheme != "http" && u.Scheme != "https" || u.Hostname() == "":
		return errors.New("is not an http or https URL such as http://127.0.0.1:11434/v1")
	case u.User != nil || strings.ContainsAny(text, "?#"):
		return errors.New("takes no user, password, query or fragment; a key goes in api_key")
	}
	return nil
}

func checkSchema(text string) error {
	var schema map[string]any
	if err := json.Unmarshal([]byte(text), &schema); err != nil {
		return fmt.Errorf("is not a JSON object: %w", err)
	}
	if schema["type"] != "object" {
		return errors.New(`must have "type": "object", since a tool's arguments are named`)
	}
	return nil
}

// schemaText writes a nested schema as JSON.
func schemaText(schema any) (string, error) {
	if err := checkUnchanged(schema); err != nil {
		return "", err
	}
	var text bytes.Buffer
	encoder := json.NewEncoder(&text)
	encoder.SetEscapeHTML(false)
	err := encoder.Encode(schema)
	return strings.TrimSpace(text.String()), err
}

// checkUnchanged refuses what a file's decoder has turned into something that JSON lacks.
func checkUnchanged(value any) (err error) {
	switch value := value.(type) {
	case map[any]any:
		return errors.New("has a key that is not text: put it in quotes")
	case time.Time:
		return errors.New("has a date: put it in quotes")
	case map[string]any:
		for _, inner := range value {
			err = cmp.Or(err, checkUnchanged(inner))
		}
	case []any:
		for _, inner := range value {
			err = cmp.Or(err, checkUnchanged(inner))
		}
	}
	return err
}
