package mist

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"regexp"
	"slices"
	"strconv"
	"time"

	"github.com/oklog/ulid/v2"

	"github.com/annal-project/annal/broker"
	"github.com/annal-project/annal/internal/door"
	"github.com/annal-project/annal/protocol/mist"
	"github.com/annal-project/annal/protocol/mtw"
	"github.com/annal-project/annal/replay"
)

// Model says which model a configured agent serves.
type Model struct{ Agent, Provider, Name string }

// maxWait bounds the wait that a request may prefer.
const maxWait = time.Hour

// inference is an infer.request's record and the run that answers it.
type inference struct{ request, run ulid.ULID }

func inferenceFailed(format string, args ...any) error {
	return &broker.Error{Code: http.StatusBadGateway, Reason: "inference_failed", Message: fmt.Sprintf(format, args...)}
}

// infer returns the response, or nil if it is still to come or is left to a peer.
func (d *Door) infer(c *call, in *inbound, request ulid.ULID) ([]byte, error) {
	run, err := d.startRun(c.session, in, request)
	if err != nil || run.IsZero() {
		return nil, err
	}
	c.Header().Set(runHeader, run.String())
	job := inference{request, run}
	ctx, cancel := context.WithTimeout(c.r.Context(), preferredWait(c.r, d.Wait))
	defer cancel()
	defer context.AfterFunc(d.Stopping, cancel)()
	reply, err := d.await(ctx, c.session, job)
	switch {
	case err == nil || !errors.Is(err, ctx.Err()) && !broker.Limit.Is(err):
		return reply, err
	case !d.awaitInBackground(c.peer, job):
		return nil, broker.Unavailable.Errorf("the server is stopping; send the request again to get its response")
	}
	c.Header().Set("Location", "/v1/runs/"+run.String())
	return nil, nil
}

var waitPreference = regexp.MustCompile(`(?i)(?:^|,)\s*wait=(\d{1,9})\s*(?:$|[,;])`)

// preferredWait reads RFC 7240's "Prefer: wait=SECONDS".
func preferredWait(r *http.Request, otherwise time.Duration) time.Duration {
	match := waitPreference.FindStringSubmatch(r.Header.Get("Prefer"))
	if match == nil {
		return otherwise
	}
	seconds, _ := strconv.Atoi(match[1]) // a few digits
	return min(time.Duration(seconds)*time.Second, maxWait)
}

// startRun returns the request's run, which a retry finds even if its agent has since left.
// There is none for a request that no agent here serves and that is forwarded.
func (d *Door) startRun(session *broker.Session, in *inbound, request ulid.ULID) (ulid.ULID, error) {
	r, channel := in.request, mist.Channel(in.Type)
	task := broker.Task{IdempotencyKey: "mist-run:" + request.String(), Cause: request}
	receipt, _, err := session.StoredUnder(task.IdempotencyKey)
	if receipt.Duplicate || err != nil {
		return receipt.ID, err
	}
	_, stored, err := session.StoredUnder(keyOf(in.Source, in.ID))
	if err != nil {
		return receipt.ID, err
	}
	if stored == nil { // a run would bring back what was erased
		return receipt.ID, session.Refuse("task", channel, inferenceFailed("request %s was deleted", request))
	}
	if task.Agent, err = d.agentFor(r); err != nil {
		if slices.ContainsFunc(d.Forwards, func(f Forward) bool { return mtw.Match(f.Channel, channel) }) {
			return ulid.ULID{}, nil
		}
		return receipt.ID, session.Refuse("task", channel, err)
	}
	earlier := r.Messages
	task.Payload.Kind = mtw.KindText
	if n := len(earlier); n > 0 && earlier[n-1].Role == "user" {
		earlier, task.Payload.Data = earlier[:n-1], []byte(earlier[n-1].Content)
	}
	task.Metadata, err = door.Marshal(struct {
		Context []mist.ChatMessage         `json:"context,omitempty"`
		Params  map[string]json.RawMessage `json:"params,omitempty"`
		Meta    map[string]string          `json:"meta,omitempty"`
		Request ulid.ULID                  `json:"mist_request"`
	}{earlier, r.Params, r.Meta, request})
	if err == nil {
		receipt, err = session.Start(context.Background(), task)
	}
	return receipt.ID, err
}

// agentFor finds who serves a request's model. Its provider only chooses among several.
func (d *Door) agentFor(r mist.InferRequest) (string, error) {
	agents, anyModel := d.Broker.ServedAgents(), r.Model == "" || r.Model == "auto"
	if !anyModel && slices.Contains(agents, r.Model) {
		return r.Model, nil
	}
	var first string
	for _, m := range d.Models {
		if (anyModel || m.Name == r.Model) && (r.Provider == m.Provider || r.Provider == m.Agent) {
			return m.Agent, nil
		}
		if m.Name == r.Model {
			first = cmp.Or(first, m.Agent)
		}
	}
	switch {
	case !anyModel && first == "":
		return "", inferenceFailed("no agent serves the model %.128q", r.Model)
	case !anyModel:
		return first, nil
	case d.DefaultAgent != "":
		return d.DefaultAgent, nil
	case len(agents) == 1:
		return agents[0], nil
	case len(agents) == 0:
		return "", inferenceFailed("no agent is at work")
	}
	return "", inferenceFailed("there are several agents: name a model, or set mist.default_agent")
}

// await waits for the run's end, and logs its response before returning it.
func (d *Door) await(ctx context.Context, session *broker.Session, job inference) ([]byte, error) {
	if text, found, err := storedReply(session, job.request); found || err != nil {
		return text, err
	}
	end, err := endOf(ctx, session, job.run)
	if err != nil {
		return nil, err
	}
	run, err := session.Run(job.run)
	switch {
	case err != nil:
		return nil, err
	case run.Erased:
		return nil, inferenceFailed("run %s was erased", run.ID)
	case run.State != "completed":
		return nil, inferenceFailed("run %s ended as %s: %.1000s", run.ID, run.State, cmp.Or(textMember(run.Error, "message"), run.Reason, string(run.Error)))
	}
	response := mist.InferResponse{
		Model: run.Agent, Provider: mist.Source, Content: *run.Text, TokensIn: int64(run.InputTokens), TokensOut: int64(run.OutputTokens),
		LatencyMS: int64(run.EndedAt - run.CreatedAt), FinishReason: cmp.Or(textMember(end.Metadata, "finish_reason"), "stop"),
	}
	if i := slices.IndexFunc(d.Models, func(m Model) bool { return m.Agent == run.Agent }); i >= 0 {
		response.Model, response.Provider = d.Models[i].Name, d.Models[i].Provider
	}
	if run.Truncated {
		response.FinishReason = "length"
	}
	if response.Content == "" && run.Result != nil && run.Result.Kind == mtw.KindJSON {
		response.Content = string(run.Result.Data)
	}
	return storeReply(session, mist.TypeInferRequest, mist.TypeInferResponse, marks{ReplyTo: job.request, Run: job.run}, response)
}

func textMember(object []byte, name string) string {
	text, _ := mtw.String(replay.Member(object, name)) // it need not be there
	return text
}

func endOf(ctx context.Context, session *broker.Session, run ulid.ULID) (*broker.Message, error) {
	// A run that has ended is answered however short the wait is.
	last, err := session.History(broker.RunChannel(run), broker.Range{Limit: 1})
	if err != nil {
		return nil, err
	}
	if len(last.Messages) == 1 && last.Messages[0].EndsRun() {
		return last.Messages[0], nil
	}
	sub, err := session.Follow(run, "", nil)
	for err == nil {
		var delivery broker.Delivery
		delivery, err = sub.Next(ctx)
		if i := slices.IndexFunc(delivery.Messages, (*broker.Message).EndsRun); i >= 0 {
			return delivery.Messages[i], nil
		}
	}
	return nil, err
}

// awaitInBackground logs the response that no request is waiting for, once however many
// retries have given up. It reports false if the server is stopping. The broker's limit on
// open runs bounds these waits.
func (d *Door) awaitInBackground(peer broker.Peer, job inference) bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.unattended == nil || d.Stopping.Err() != nil {
		return false
	}
	if d.unattended[job.run] {
		return true
	}
	d.unattended[job.run] = true
	peer.Principal.Expires = time.Time{} // nothing is sent to it, and a revocation still ends the wait
	d.background.Go(func() {
		d.awaitPatiently(peer, job)
		d.mu.Lock()
		defer d.mu.Unlock()
		delete(d.unattended, job.run)
	})
	return true
}

// limitPause is how long a background wait stands back from its asker's limits.
const limitPause = 500 * time.Millisecond

// awaitPatiently outlasts the asker's limits, since nobody is there to be told to try again.
// Any other failure is in the run's own records or logged as a refusal, and a retry is told of it.
func (d *Door) awaitPatiently(peer broker.Peer, job inference) {
	for {
		session, err := d.Broker.Attach(peer)
		if err == nil {
			_, err = d.await(d.Stopping, session, job)
			session.Close("normal")
		}
		if !broker.Limit.Is(err) {
			return
		}
		select {
		case <-time.After(limitPause):
		case <-d.Stopping.Done():
			return
		}
	}
}

// resumeWindow is within the 24 hours for which the broker can tell that a request has its reply.
const resumeWindow = 23 * time.Hour

// resumeInferences takes up the waits that the last stop cut short. A sender that was told 202 does not ask again.
func (d *Door) resumeInferences() {
	inferences, err := d.Broker.Inferences(time.Now().Add(-resumeWindow))
	if err != nil {
		d.Logger.Warn("could not look for MIST inferences that lack a response", "error", err)
	}
	for _, found := range inferences {
		peer := broker.Peer{Door: broker.DoorMIST, Principal: broker.Principal{
			ID: found.Requester, Publish: []string{mist.Channel(mist.TypeInferRequest)}, IssuedAt: found.Request.Timestamp(),
		}}
		session, err := d.Broker.Attach(peer)
		if err != nil { // revoked since
			continue
		}
		_, answered, _ := storedReply(session, found.Request) // await looks again
		session.Close("normal")
		if d.Stopping.Err() != nil || !answered && !d.awaitInBackground(peer, inference{found.Request, found.Run}) {
			return
		}
	}
}
