package main

import (
	"strings"
	"testing"

	"github.com/annal-project/annal/broker"
)

func TestEachRunReplaysTheOnesBefore(t *testing.T) {
	dir := t.TempDir()
	for _, step := range []struct{ args, want, failure string }{
		{args: ""},
		{args: "add buy milk", want: "1 \"buy milk\"\n"},
		{args: "add water plants", want: "1 \"buy milk\"\n2 \"water plants\"\n"},
		{args: "done 1", want: "2 \"water plants\"\n"},
		{args: "done 1", failure: `no open task has the number "1"`},
		{args: "add", failure: `say "add TEXT", "done NUMBER" or nothing`},
		{args: "add rest", want: "2 \"water plants\"\n4 \"rest\"\n"},
		{args: "", want: "2 \"water plants\"\n4 \"rest\"\n"},
	} {
		var out strings.Builder
		var failure string
		if err := run(t.Context(), dir, strings.Fields(step.args), &out); err != nil {
			failure = err.Error()
		}
		if out.String() != step.want || failure != step.failure {
			t.Fatalf("%q printed %q and failed with %q; want %q and %q", step.args, &out, failure, step.want, step.failure)
		}
	}
	if _, err := broker.Verify(t.Context(), dir, broker.VerifyOptions{}); err != nil {
		t.Error(err)
	}
}
