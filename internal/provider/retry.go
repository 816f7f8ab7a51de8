package provider

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/http"
	"strings"
	"time"

	"github.com/annal-project/annal/broker"
)

const (
	maxAttempts  = 5
	firstBackoff = 500 * time.Millisecond
	// maxRetryAfter is the longest wait that a provider may ask for. A longer one fails the run.
	maxRetryAfter = time.Minute

	maxErrorLen = 600
	// keyFragment is the length from which a piece of the API key is hidden.
	keyFragment = 8
)

// ask gets one turn from the model. Its error is the context's, or is fit to be stored.
func (r *run) ask(ctx context.Context) (*draft, error) {
	for attempt := 1; ; attempt++ {
		d := &draft{emit: func(text string) { r.say(text, marks{Turn: r.turn}) }}
		err := r.agent.model.stream(ctx, r.conversation, d)
		if err == nil {
			return d, nil
		}
		if ctx.Err() != nil {
			return d, ctx.Err()
		}
		f := &fault{message: "the exchange with the provider failed: " + err.Error()}
		errors.As(err, &f)
		wait := firstBackoff << (attempt - 1)
		if wait -= rand.N(wait / 2); f.retryAfter != nil {
			wait = *f.retryAfter
		}
		var note string
		switch {
		case d.begun || !f.passing:
		case wait > maxRetryAfter:
			note = fmt.Sprintf(" (it asked for a wait of %s)", wait.Round(time.Second))
		case attempt == maxAttempts:
			note = fmt.Sprintf(" (after %d attempts)", attempt)
		default:
			r.agent.logger.Warn("provider failed; trying again", "run", r.task.Run, "status", f.status, "wait", wait.Round(time.Millisecond))
			if err := sleep(ctx, wait); err != nil {
				return d, err
			}
			continue
		}
		return d, providerFailed(withoutKey(f.message, r.agent.opts.APIKey) + note)
	}
}

func providerFailed(message string) error {
	return &broker.Error{Code: http.StatusBadGateway, Reason: "provider", Message: message}
}

// withoutKey shortens a provider's words and hides the key in them, also where it is
// quoted in part or with some characters escaped.
func withoutKey(text, key string) string {
	var out strings.Builder
	width, hiddenTo := min(len(key), keyFragment), -1
	for i := range min(len(text), maxErrorLen) {
		if width > 0 && i+width <= len(text) && strings.Contains(key, text[i:i+width]) {
			if i > hiddenTo {
				out.WriteString("[key]")
			}
			hiddenTo = i + width
		} else if i >= hiddenTo {
			out.WriteByte(text[i])
		}
	}
	if len(text) > maxErrorLen {
		out.WriteString("...")
	}
	return strings.Join(strings.Fields(strings.ToValidUTF8(out.String(), "")), " ")
}
