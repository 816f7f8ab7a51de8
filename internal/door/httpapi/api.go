// Package httpapi is the HTTP door: publishing, history, server-sent events, the
// audit trail and the probes.
package httpapi

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"net/http"
	"net/url"
	"path"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/annal-project/annal/broker"
	"github.com/annal-project/annal/internal/door"
	"github.com/annal-project/annal/internal/metrics"
)

// Options configure the door.
type Options struct {
	Broker *broker.Broker
	Gate   door.Gate
	// Stopping ends when the server begins to shut down.
	Stopping       context.Context
	MaxMessageSize int
	// KeepAlive is the silence after which an event stream gets a comment.
	KeepAlive time.Duration
	// StallTimeout is how long a peer may send or take nothing in mid-request.
	StallTimeout time.Duration
	Fsyncs       func() metrics.Latencies
}

type api struct {
	Options
	started time.Time
}

// call is one admitted request.
type call struct {
	w       *pacedWriter
	r       *http.Request
	session *broker.Session
	*door.Params
}

func (c *call) channel() string { return c.r.PathValue("name") }

// write is the context of a write. A client that has half closed its socket is still owed the answer.
func (c *call) write() context.Context { return context.WithoutCancel(c.r.Context()) }

// route is one method on one path. A handler returns an error only before it writes.
type route struct {
	method, path string
	action       string // for the log
	params       string // the query parameters that it takes
	handle       func(*api, *call) error
}

const rangeParams = "after before since limit"

var routes = []route{
	{"POST", "/v1/channels/{name}/messages", "publish", "expected_seq", (*api).publish},
	{"GET", "/v1/channels/{name}/messages", "history", rangeParams + " changes", (*api).history},
	{"GET", "/v1/channels/{name}/events", "subscribe", "history after since", (*api).events},
	{"GET", "/v1/channels/{name}/presence", "presence", "", (*api).presence},
	{"GET", "/v1/channels", "channels", "pattern after limit", (*api).channels},
	{"PATCH", "/v1/channels/{name}/messages/{id}", "edit", "expected_seq", (*api).edit},
	{"DELETE", "/v1/channels/{name}/messages/{id}", "delete", "expected_seq erase", (*api).delete},
	{"POST", "/v1/batch", "batch", "", (*api).batch},
	{"GET", "/v1/channels/{name}/read", "unread", "", (*api).unread},
	{"PUT", "/v1/channels/{name}/read", "marker", "id", (*api).markRead},
	{"DELETE", "/v1/channels/{name}/read", "marker", "", (*api).leave},
	{"GET", "/v1/inbox", "inbox", "pattern after limit", (*api).inbox},
	{"DELETE", "/v1/channels/{name}", "erase", "erase", (*api).eraseChannel},
	{"POST", "/v1/principals/{principal}/erase", "erase", "", (*api).erasePrincipal},
	{"POST", "/v1/principals/{principal}/kick", "kick", "", actOn((*broker.Session).Kick)},
	{"POST", "/v1/principals/{principal}/revoke", "revoke", "", actOn((*broker.Session).Revoke)},
	{"POST", "/v1/principals/{principal}/reinstate", "reinstate", "", actOn((*broker.Session).Reinstate)},
	{"POST", "/v1/sweep", "sweep", "", (*api).sweep},
	{"GET", "/v1/backup", "backup", "", (*api).backup},
	{"POST", "/v1/runs", "task", "", (*api).startRun},
	{"GET", "/v1/runs", "runs", "agent principal state tool channel parent since until before limit", (*api).listRuns},
	{"GET", "/v1/runs/{id}", "run", "", onRun((*api).showRun)},
	{"DELETE", "/v1/runs/{id}", "erase", "erase", onRun((*api).eraseRun)},
	{"POST", "/v1/runs/{id}/cancel", "cancel", "", onRun((*api).cancelRun)},
	{"POST", "/v1/runs/{id}/results", "tool_result", "", onRun((*api).answerTool)},
	{"GET", "/v1/runs/{id}/events", "subscribe", "after", onRun((*api).runEvents)},
	{"GET", "/v1/runs/{id}/timeline", "run", "after limit", onRun((*api).timeline)},
	{"GET", "/v1/runs/{id}/export", "run", "", onRun((*api).exportRun)},
	{"GET", "/v1/machines", "machines", "", (*api).listMachines},
	{"GET", "/v1/machines/{machine}/{version}", "machine", "", (*api).showMachine},
	{"GET", "/v1/instances", "instances", "machine version state offset limit", (*api).listInstances},
	{"GET", "/v1/instances/{id}", "instance", "", (*api).showInstance},
	{"GET", "/v1/log", "log", rangeParams + " channel principal door kind except", (*api).log},
	{"GET", "/v1/log/{id}", "record", "", (*api).record},
	{"GET", "/v1/channels/{name}/messages/{id}/versions", "versions", "after limit", (*api).versions},
	{"GET", "/v1/machines/{machine}/{version}/states", "states", "", (*api).countStates},
	{"GET", "/v1/instances/{id}/history", "instance_history", "before limit", (*api).instanceHistory},
	{"GET", "/v1/mdp/clients", "mdp_clients", "after limit", (*api).mdpClients},
	{"GET", "/v1/me", "whoami", "", (*api).whoami},
	{"GET", "/v1/connections", "connections", "principal offset limit", (*api).connections},
	{"GET", "/v1/stats", "stats", "", (*api).stats},
	{"GET", "/v1/cluster", "cluster", "", (*api).cluster},
	{"POST", "/v1/verify", "verify", "head", (*api).verify},
}

// Register adds the door's routes, and the answer to any path that has none.
func Register(mux *http.ServeMux, opts Options) {
	a := &api{opts, time.Now()}
	mux.HandleFunc("GET /healthz", a.healthy)
	mux.HandleFunc("GET /readyz", a.ready)
	methods := map[string][]string{"/healthz": {"GET"}, "/readyz": {"GET"}}
	registerOpenAPI(mux, methods)
	for _, rt := range routes {
		mux.HandleFunc(rt.method+" "+rt.path, func(w http.ResponseWriter, r *http.Request) {
			if err := a.serve(rt, w, r); err != nil {
				door.WriteProblem(newPacedWriter(w, a.StallTimeout), err)
			}
		})
		methods[rt.path] = append(methods[rt.path], rt.method)
	}
	for pattern, allowed := range methods {
		mux.HandleFunc(pattern, func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set("Allow", strings.Join(allowed, ", "))
			door.WriteProblem(w, &broker.Error{Code: http.StatusMethodNotAllowed, Reason: string(broker.BadRequest),
				Message: "this route takes " + strings.Join(allowed, " or ")})
		})
	}
	mux.HandleFunc("/", func(w http.ResponseWriter, _ *http.Request) {
		door.WriteProblem(w, broker.NotFound.Errorf("no such route; there are /ws, %s", strings.Join(slices.Sorted(maps.Keys(methods)), ", ")))
	})
}

// RefuseUncleanPaths answers what a ServeMux would redirect. The usual cause is an empty
// channel name, and curl takes a redirect for success.
func RefuseUncleanPaths(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if p := r.URL.EscapedPath(); p != path.Clean(p) && p != path.Clean(p)+"/" {
			door.WriteProblem(w, broker.NotFound.Errorf(`no such route: the path has a part that is empty, "." or ".."`))
			return
		}
		next.ServeHTTP(w, r)
	})
}

func (a *api) serve(rt route, w http.ResponseWriter, r *http.Request) (err error) {
	peer := door.PeerOf(r, broker.DoorHTTP)
	credentials := door.CredentialsOf(r)
	peer.Secret = credentials.Token
	if peer.Principal, err = a.Gate.Admit(credentials); err != nil {
		a.Broker.CountRefusal(err)
		return err
	}
	c := &call{w: newPacedWriter(w, a.StallTimeout), r: r}
	if c.session, err = a.Broker.Attach(peer); err != nil {
		return err
	}
	defer c.session.Close("normal")
	w.Header().Set("X-Content-Type-Options", "nosniff")
	w.Header().Set("Cache-Control", "no-store")
	if c.Params, err = queryParams(r, rt.params); err != nil {
		return c.session.Refuse(rt.action, c.channel(), err)
	}
	if err = rt.handle(a, c); errors.As(err, new(badInput)) {
		return c.session.Refuse(rt.action, c.channel(), errors.Unwrap(err))
	}
	return err
}

// badInput marks a refusal that the door made, which the broker has not yet logged.
type badInput struct{ error }

func (b badInput) Unwrap() error { return b.error }

// checked returns the first fault in the parameters read so far.
func (c *call) checked() error {
	if err := c.Err(); err != nil {
		return badInput{err}
	}
	return nil
}

func queryParams(r *http.Request, allowed string) (*door.Params, error) {
	query, err := url.ParseQuery(r.URL.RawQuery)
	if err != nil {
		return nil, broker.BadRequest.Errorf("the query string is malformed")
	}
	known, values := strings.Fields(allowed), map[string]string{}
	for name, given := range query {
		switch {
		case name == "token" || name == "api_key" || name == "user":
		case !slices.Contains(known, name):
			return nil, broker.BadRequest.Errorf("unknown parameter %.64q; this route takes %s", name, cmp.Or(strings.Join(known, ", "), "none"))
		case len(given) > 1:
			return nil, broker.BadRequest.Errorf("parameter %s is given more than once", name)
		default:
			values[name] = given[0]
		}
	}
	if id := r.PathValue("id"); id != "" {
		values["id"] = id
	}
	return door.NewParams(values), nil
}

func writeRaw(w http.ResponseWriter, status int, body []byte) {
	w.Header().Set("Content-Type", "application/json")
	w.Header().Set("Content-Length", strconv.Itoa(len(body)+1))
	w.WriteHeader(status)
	_, _ = w.Write(append(body, '\n')) // the peer may have gone
}

// writeJSON sends value unless err is set.
func writeJSON[T any](w http.ResponseWriter, value T, err error) error {
	if err != nil {
		return err
	}
	body, err := door.Marshal(value)
	if err == nil {
		writeRaw(w, http.StatusOK, body)
	}
	return err
}
