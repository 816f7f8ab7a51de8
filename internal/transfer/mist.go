package transfer

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/annal-project/annal/client"
	"github.com/annal-project/annal/protocol/mist"
)

// MISTLine returns a message as a MIST envelope on one line, or nil if it was deleted.
func MISTLine(m client.Message) ([]byte, error) {
	if m.Deleted() && m.Event != "delete" {
		return nil, nil
	}
	text, err := mist.Stored{ID: m.ID, Channel: m.Channel, Time: m.Time, Payload: m.Payload, Delivery: m.Raw, IsChange: m.Event != ""}.Envelope()
	if err != nil {
		return nil, fmt.Errorf("message %s: %w", m.ID, err)
	}
	return mist.OneLine(text)
}

// MISTDoor is a server's MIST routes.
type MISTDoor struct {
	// Address is one that [client.New] has accepted, with these Options.
	Address string
	Options client.Options
	// Timeout bounds each request.
	Timeout time.Duration
}

func (d MISTDoor) url(path string) string {
	scheme, rest, found := strings.Cut(d.Address, "://")
	if !found {
		scheme, rest = "http", d.Address
	}
	u, _ := url.Parse(scheme + "://" + rest) // it was accepted
	if !found {
		u.Host = net.JoinHostPort(cmp.Or(u.Hostname(), "localhost"), cmp.Or(u.Port(), "7741"))
	}
	u.Scheme = strings.Replace(u.Scheme, "ws", "http", 1)
	u.Path, u.RawPath = strings.TrimSuffix(strings.TrimRight(u.Path, "/"), "/ws")+path, ""
	if d.Options.User != "" {
		u.RawQuery = url.Values{"user": {d.Options.User}}.Encode()
	}
	return u.String()
}

// exchange copies the body of a successful answer to w. It follows no redirect, which could turn a POST into a GET.
func (d MISTDoor) exchange(ctx context.Context, method, path string, body []byte, w io.Writer) (http.Header, error) {
	ctx, cancel := context.WithTimeout(ctx, d.Timeout)
	defer cancel()
	request, err := http.NewRequestWithContext(ctx, method, d.url(path), bytes.NewReader(body))
	if err != nil {
		return nil, err
	}
	request.Header.Set("Accept", "application/json, application/problem+json")
	request.Header.Set("Prefer", fmt.Sprintf("wait=%d", max(d.Timeout/2/time.Second, 1)))
	if d.Options.Token != "" {
		request.Header.Set("Authorization", "Bearer "+d.Options.Token)
	}
	sender := *cmp.Or(d.Options.HTTPClient, http.DefaultClient)
	sender.CheckRedirect = func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }
	response, err := sender.Do(request)
	if err != nil {
		return nil, err
	}
	defer response.Body.Close()
	if response.StatusCode/100 != 2 {
		var problem struct{ Reason, Detail string }
		_ = json.NewDecoder(io.LimitReader(response.Body, 64<<10)).Decode(&problem) // it may not be Annal that answers
		return nil, &client.Error{Code: response.StatusCode, Reason: problem.Reason, Message: cmp.Or(problem.Detail, response.Status)}
	}
	_, err = io.Copy(w, response.Body)
	return response.Header, err
}

// Send delivers an envelope and returns its reply, which is empty for most types. It waits for an inference until that ends.
func (d MISTDoor) Send(ctx context.Context, envelope []byte) ([]byte, error) {
	for {
		var reply bytes.Buffer
		header, err := d.exchange(ctx, http.MethodPost, "/mist", envelope, &reply)
		if err != nil || header.Get("Location") == "" {
			return bytes.TrimSpace(reply.Bytes()), err
		}
	}
}

// RunSpans writes a run as trace.span envelopes.
func (d MISTDoor) RunSpans(ctx context.Context, run string, w io.Writer) error {
	_, err := d.exchange(ctx, http.MethodGet, "/mist/runs/"+run+"/spans", nil, w)
	return err
}

const (
	mistBatchLines = 1000
	mistBatchBytes = 1 << 20
)

// Import stores the envelopes of r in order, and stops at the first that is refused.
func (d MISTDoor) Import(ctx context.Context, r io.Reader, progress func(Counts)) (counts Counts, err error) {
	var batch []Line
	size := 0
	flush := func() error {
		err := d.importBatch(ctx, batch, &counts)
		batch, size = batch[:0], 0
		progress(counts)
		return err
	}
	for line, readErr := range LinesUntil(ctx, r) {
		if readErr != nil || len(batch) == mistBatchLines || size+len(line.Text) > mistBatchBytes {
			if err := flush(); err != nil {
				return counts, err
			}
		}
		if readErr != nil {
			return counts, atLine(line.Number, readErr)
		}
		batch, size = append(batch, line), size+len(line.Text)
	}
	err = flush()
	return counts, err
}

// importBatch waits out a rate limit. The lines that it sends again are dropped as repeats.
func (d MISTDoor) importBatch(ctx context.Context, batch []Line, counts *Counts) error {
	stored := map[int]bool{} // by line, in any attempt
	for limitedSince := time.Now(); len(batch) > 0; time.Sleep(limitPause) {
		if ctx.Err() != nil {
			return context.Cause(ctx)
		}
		outcomes, err := d.postLines(context.WithoutCancel(ctx), batch)
		if err != nil {
			if !IsRefusal(err) {
				counts.DoubtfulLine = batch[len(batch)-1].Number
			}
			return err
		}
		var refusal *client.Error
		for i, outcome := range outcomes {
			line := batch[i].Number
			stored[line] = stored[line] || outcome.Error == nil && !outcome.Duplicate
			if refusal = cmp.Or(refusal, outcome.Error); refusal != nil {
				if stored[line] || outcome.Error != nil && !IsRefusal(outcome.Error) {
					counts.DoubtfulLine = max(counts.DoubtfulLine, line)
				}
				continue
			}
			if counts.LastLine, limitedSince = line, time.Now(); stored[line] {
				counts.Imported++
			} else {
				counts.Known++
			}
		}
		if refusal == nil {
			counts.DoubtfulLine = 0
			return nil
		}
		batch = slices.DeleteFunc(batch, func(line Line) bool { return line.Number <= counts.LastLine })
		if refusal.Code != http.StatusTooManyRequests || time.Since(limitedSince) > d.Timeout {
			return atLine(batch[0].Number, refusal)
		}
	}
	return nil
}

type lineOutcome struct {
	Duplicate bool
	Error     *client.Error
}

func (d MISTDoor) postLines(ctx context.Context, batch []Line) ([]lineOutcome, error) {
	texts := make([][]byte, len(batch))
	for i, line := range batch {
		texts[i] = line.Text
	}
	var body bytes.Buffer
	if _, err := d.exchange(ctx, http.MethodPost, "/mist/import", bytes.Join(texts, []byte("\n")), &body); err != nil {
		return nil, err
	}
	var answer struct{ Lines []lineOutcome }
	err := json.Unmarshal(body.Bytes(), &answer)
	if n := len(answer.Lines); err != nil || n == 0 || n > len(batch) || n < len(batch) && answer.Lines[n-1].Error == nil {
		return nil, errors.New("the server's answer does not account for the lines sent")
	}
	return answer.Lines, nil
}
