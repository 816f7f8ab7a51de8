package console_test

import (
	"strings"
	"testing"

	"github.com/annal-project/annal/internal/testserver"
	"github.com/annal-project/annal/internal/wstest"
)

func TestFilesAreGuardedAndRevalidated(t *testing.T) {
	s := testserver.Start(t, testserver.WithAuth)
	for name, contentType := range map[string]string{
		"": "text/html", "console.js": "text/javascript", "console.css": "text/css", "icon.svg": "image/svg+xml", "licenses.txt": "text/plain",
	} {
		r := wstest.Do(t, "GET", s.URL+"/console/"+name, "")
		policy := r.Header.Get("Content-Security-Policy")
		if r.Status != 200 || !strings.HasPrefix(r.Header.Get("Content-Type"), contentType) || r.Header.Get("X-Content-Type-Options") != "nosniff" ||
			!strings.Contains(policy, "default-src 'none'") || !strings.Contains(policy, "frame-ancestors 'none'") || strings.Contains(policy, "unsafe") {
			t.Errorf("%q got %d with %v", name, r.Status, r.Header)
		}
		if again := wstest.Do(t, "GET", s.URL+"/console/"+name, "", "If-None-Match: "+r.Header.Get("ETag")); again.Status != 304 {
			t.Errorf("%q with its ETag got %d; want 304", name, again.Status)
		}
	}
	wstest.Do(t, "GET", s.URL+"/console/web/build.mjs", "").Problem(t, 404, "not_found")
}

func TestThePageKnowsTheMode(t *testing.T) {
	open := wstest.Do(t, "GET", testserver.Start(t).URL+"/console/", "")
	guarded := wstest.Do(t, "GET", testserver.Start(t, testserver.WithAuth).URL+"/console/", "", "If-None-Match: "+open.Header.Get("ETag"))
	if !strings.Contains(open.Body, `data-mode="open"`) || !strings.Contains(guarded.Body, `data-mode="credentials"`) {
		t.Errorf("the pages are %s and %s", open.Body, guarded.Body)
	}
}

func TestOnlyABrowserIsSentToTheConsole(t *testing.T) {
	s := testserver.Start(t)
	const browser = "Accept: text/html,*/*;q=0.8"
	for _, path := range []string{"/", "/console"} {
		if r := wstest.Do(t, "GET", s.URL+path, "", browser); r.Status != 302 || r.Header.Get("Location") != "/console/" {
			t.Errorf("%s got %d to %q", path, r.Status, r.Header.Get("Location"))
		}
	}
	wstest.Do(t, "GET", s.URL+"/", "").Problem(t, 404, "not_found")
	if root, mist := wstest.Do(t, "POST", s.URL+"/", "{}", browser), wstest.Do(t, "POST", s.URL+"/mist", "{}"); root.Status != mist.Status || root.Body != mist.Body {
		t.Errorf("POST / got %d %s; want what MIST answers, %d %s", root.Status, root.Body, mist.Status, mist.Body)
	}
}
