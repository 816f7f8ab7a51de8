package cli

import (
	"context"
	"fmt"
	"regexp"
	"strings"

	"github.com/annal-project/annal/client"
)

func (v *viewer) showCall(e client.RunEvent) {
	v.notef("%s", describeMessage(e.Message))
	switch {
	case e.ToolCall == nil: // it takes no result any more
	case v.prompter != nil:
		v.pending = append(v.pending, *e.ToolCall)
	default:
		v.explain(*e.ToolCall)
	}
}

func (v *viewer) explain(call client.ToolCall) {
	v.notef("the run waits for the result; give it with: %s", answerCommandLine(v.run.ID, call.ID))
}

var shellSafe = regexp.MustCompile(`^\w[\w.:-]*$`)

// answerCommandLine is safe to paste into a shell, whatever id a worker gave its call.
func answerCommandLine(run, call string) string {
	if !shellSafe.MatchString(call) {
		call = "CALL_ID"
	}
	return fmt.Sprintf("annal runs answer %s %s TEXT", run, call)
}

// prompt asks for the oldest pending call's result, unless the question is on the screen already.
func (v *viewer) prompt() {
	if len(v.pending) == 0 || v.prompting {
		return
	}
	v.freshLine()
	call := v.pending[0]
	v.answers = v.prompter.ask(fmt.Sprintf("Result of %s [%s] (!TEXT for an error, Enter to leave it): ", call.Name, call.ID))
	v.prompting = true
}

// answer takes a typed line. One that no prompt asked for is dropped, so that it cannot answer a later call.
func (v *viewer) answer(ctx context.Context, line string, open bool) {
	if !open {
		for _, call := range v.pending {
			v.explain(call)
		}
		v.prompter, v.answers, v.pending = nil, nil, nil
	}
	if len(v.pending) == 0 {
		return
	}
	call := v.pending[0]
	if v.pending, v.prompting = v.pending[1:], false; line == "" {
		v.explain(call)
		return
	}
	result := client.ToolResult{ID: call.ID}
	result.Content, result.IsError = strings.CutPrefix(line, "!")
	request, cancel := v.remote.request(ctx)
	defer cancel()
	if err := v.run.Answer(request, result); err != nil {
		v.notef("the result was not acknowledged: %v", err)
	}
}

func (v *viewer) dropCalls() {
	if v.pending = nil; v.prompting {
		v.freshLine()
	}
}
