package server

import (
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/annal-project/annal/broker"
	"github.com/annal-project/annal/config"
)

func TestUnusableAgentKeyStopsTheStartUnquoted(t *testing.T) {
	const secret = "sk-90817263"
	t.Setenv("TWO_LINES", secret+"\n"+secret)
	for cause, agent := range map[string]config.Agent{
		"api_key_env names is empty": {APIKeyEnv: secret},
		"must hold only the key":     {APIKeyEnv: "TWO_LINES"},
		"api_key_file: ":             {APIKeyFile: filepath.Join(t.TempDir(), secret)},
	} {
		cfg := config.Default()
		agent.Name, agent.Provider = "bot", "openai"
		cfg.Data, cfg.Listen, cfg.Agents = filepath.Join(t.TempDir(), "data"), "127.0.0.1:0", []config.Agent{agent}
		_, err := Start(t.Context(), cfg, slog.New(slog.DiscardHandler))
		if err == nil || !strings.Contains(err.Error(), "agent bot: ") || !strings.Contains(err.Error(), cause) || strings.Contains(err.Error(), secret) {
			t.Errorf("want %q, got %v", cause, err)
		}
		if _, err := os.Stat(cfg.Data); err == nil {
			t.Errorf("%s: the data folder was made", cause)
		}
	}
}

func TestRunSettingsReachTheBroker(t *testing.T) {
	cfg := config.Default()
	cfg.Retention.Runs = config.Duration(time.Hour)
	want := broker.RunOptions{Idle: 10 * time.Minute, RequestIdle: 25 * time.Second, ToolWait: 24 * time.Hour, Grace: 30 * time.Second, MaxAge: time.Hour}
	if got := brokerOptions(cfg).Runs; got != want {
		t.Errorf("got %+v", got)
	}
}
