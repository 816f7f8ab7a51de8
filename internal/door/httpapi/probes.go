package httpapi

import (
	"net/http"

	"github.com/annal-project/annal/broker"
	"github.com/annal-project/annal/internal/door"
)

func (a *api) healthy(w http.ResponseWriter, _ *http.Request) {
	if err := writeJSON(w, map[string]string{"status": "ok"}, a.Broker.Err()); err != nil {
		door.WriteProblem(w, err)
	}
}

func (a *api) ready(w http.ResponseWriter, _ *http.Request) {
	err, stats := a.Broker.Ready(), a.Broker.Stats()
	if err == nil && a.Stopping.Err() != nil {
		err = broker.Unavailable.Errorf("the server is stopping")
	}
	err = writeJSON(w, struct {
		Status       string `json:"status"`
		Position     uint64 `json:"position"`
		IndexBacklog uint64 `json:"index_backlog"`
	}{"ok", stats.Position, stats.IndexBacklog}, err)
	if err != nil {
		door.WriteProblem(w, err)
	}
}
