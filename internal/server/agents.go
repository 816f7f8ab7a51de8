package server

import (
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"sync"

	"github.com/annal-project/annal/config"
	"github.com/annal-project/annal/internal/human"
	"github.com/annal-project/annal/internal/provider"
)

const maxAPIKeyLen = 16 << 10

// agentOptions reads each agent's key, so that a missing one stops the start.
func agentOptions(agents []config.Agent) (all []provider.Options, err error) {
	for _, a := range agents {
		opts := provider.Options{
			Name: a.Name, Provider: a.Provider, BaseURL: a.BaseURL, Model: a.Model, System: a.System, AllowSystemPrompt: a.AllowSystemPrompt,
			MaxTokens: a.MaxTokens, MaxConcurrent: a.MaxConcurrent, MaxTurns: a.MaxTurns, MDPClients: a.MDPClients,
		}
		if opts.APIKey, err = apiKeyOf(a); err != nil {
			return nil, fmt.Errorf("agent %s: %w", a.Name, err)
		}
		for _, t := range a.Tools {
			opts.Tools = append(opts.Tools, provider.Tool{Name: t.Name, Description: t.Description, Parameters: []byte(t.Parameters)})
		}
		all = append(all, opts)
	}
	return all, nil
}

// apiKeyOf quotes neither the variable's name nor the file's, where a key is easily put by mistake.
func apiKeyOf(a config.Agent) (key string, err error) {
	var source string
	switch {
	case a.APIKey != "":
		source, key = "api_key", a.APIKey
	case a.APIKeyEnv != "":
		source, key = "the variable that api_key_env names", os.Getenv(a.APIKeyEnv)
	case a.APIKeyFile != "":
		source = "api_key_file"
		key, err = readAPIKey(a.APIKeyFile)
	default:
		return "", nil
	}
	if pathErr, ok := errors.AsType[*os.PathError](err); ok {
		err = pathErr.Err
	}
	switch key = strings.TrimSpace(key); {
	case err != nil:
		return "", fmt.Errorf("%s: %w", source, err)
	case key == "":
		return "", fmt.Errorf("%s is empty", source)
	case len(key) >= maxAPIKeyLen || strings.ContainsFunc(key, func(r rune) bool { return r <= ' ' || r > '~' }):
		return "", fmt.Errorf("%s must hold only the key: one word of ASCII, under %s", source, config.Size(maxAPIKeyLen))
	}
	return key, nil
}

func readAPIKey(path string) (string, error) {
	f, err := os.Open(path)
	if err != nil {
		return "", err
	}
	defer f.Close()
	text, err := io.ReadAll(io.LimitReader(human.NewTextReader(f), maxAPIKeyLen))
	return string(text), err
}

func (s *Server) startAgents(all []provider.Options) error {
	for _, opts := range all {
		agent, err := provider.Start(s.broker, opts, s.logger)
		if err != nil {
			s.stopAgents()
			return fmt.Errorf("agent %s: %w", opts.Name, err)
		}
		s.agents = append(s.agents, agent)
	}
	return nil
}

func (s *Server) stopAgents() {
	var stopping sync.WaitGroup
	for _, agent := range s.agents {
		stopping.Go(agent.Stop)
	}
	stopping.Wait()
}
