package httpapi

import (
	_ "embed"
	"encoding/json"
	"net/http"
	"sync"

	"go.yaml.in/yaml/v3"

	"github.com/annal-project/annal/broker"
	"github.com/annal-project/annal/internal/door"
)

//go:embed openapi.yaml
var openAPISource []byte

var openAPI = sync.OnceValues(func() (json.RawMessage, error) {
	var document map[string]any
	if err := yaml.Unmarshal(openAPISource, &document); err != nil {
		return nil, broker.Internal.Errorf("read the OpenAPI description: %v", err)
	}
	return door.Marshal(document)
})

// registerOpenAPI serves the description to anyone, since it is the same for every server.
// It adds its paths to methods.
func registerOpenAPI(mux *http.ServeMux, methods map[string][]string) {
	for _, path := range []string{"/v1/openapi.json", "/openapi.json"} {
		methods[path] = []string{"GET"}
		mux.HandleFunc("GET "+path, func(w http.ResponseWriter, _ *http.Request) {
			document, err := openAPI()
			if err != nil {
				door.WriteProblem(w, err)
				return
			}
			w.Header().Set("Content-Type", "application/json")
			_, _ = w.Write(document) // the peer may have gone
		})
	}
}
