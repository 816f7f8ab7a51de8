package server

import (
	"net/http"
	"net/http/pprof"

	"github.com/annal-project/annal/broker"
	"github.com/annal-project/annal/internal/door"
)

func adminOnly(gate door.Gate, next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		principal, err := gate.Admit(door.CredentialsOf(r))
		if err == nil && !principal.Admin {
			err = broker.Forbidden.Errorf("this route is for admins")
		}
		if err != nil {
			door.WriteProblem(w, err)
			return
		}
		next.ServeHTTP(w, r)
	})
}

// profiles serves Go's profiles, but not the command line, which may hold a secret.
func profiles() http.Handler {
	mux := http.NewServeMux()
	mux.HandleFunc("/debug/pprof/", pprof.Index)
	mux.HandleFunc("/debug/pprof/profile", pprof.Profile)
	mux.HandleFunc("/debug/pprof/trace", pprof.Trace)
	return mux
}
