package server

import (
	"net/http"
	"net/http/pprof"

	"github.com/annal-project/annal/broker"
	"github.com/annal-project/annal/internal/door"
)

func (s *Server) adminOnly(gate door.Gate, next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if err := s.checkAdmin(gate, r); err != nil {
			door.WriteProblem(w, err)
			return
		}
		w.Header().Set("Cache-Control", "no-store")
		next.ServeHTTP(w, r)
	})
}

func (s *Server) checkAdmin(gate door.Gate, r *http.Request) (err error) {
	peer := door.PeerOf(r, broker.DoorHTTP)
	peer.Principal, err = gate.Admit(door.CredentialsOf(r))
	if err == nil && !peer.Principal.Admin {
		err = broker.Forbidden.Errorf("this route is for admins")
	}
	if err != nil {
		s.broker.CountRefusal(err)
		return err
	}
	session, err := s.broker.Attach(peer) // only the broker knows of revocations
	if err == nil {
		session.Close("normal")
	}
	return err
}

// profiles serves Go's profiles, but not the command line, which may hold a secret.
func profiles() http.Handler {
	mux := http.NewServeMux()
	mux.HandleFunc("/debug/pprof/", pprof.Index)
	mux.HandleFunc("/debug/pprof/profile", pprof.Profile)
	mux.HandleFunc("/debug/pprof/trace", pprof.Trace)
	return mux
}
