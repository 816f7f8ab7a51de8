package acceptance

import (
	"fmt"
	"maps"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/annal-project/annal/config"
	"github.com/annal-project/annal/internal/auth"
	"github.com/annal-project/annal/internal/simfs"
	"github.com/annal-project/annal/internal/wstest"
)

// right is what an operation needs and what a caller has.
type right uint8

const (
	known  right = 1 << iota // has valid credentials
	listen                   // may read some channel
	readRoom
	write
	author // wrote the message, and may still write
	admin

	nothing    right = 0
	read             = listen | readRoom
	everything       = known | read | write | author | admin
)

type operation struct {
	name  string
	needs right
	// If it is allowed, it logs a record of the kind stores, and a reader's answer contains shows.
	stores, shows string
	before        func(*scene)
	do            attempt
}

type attempt func(*scene) outcome

type outcome struct {
	refusal string // the reason, or empty
	seen    string // all that the server sent
}

type caller struct {
	name string
	has  right
	// refusal is what it is told at the door, if it is not let in.
	refusal string
	// claims are added to those of a user who may publish to and read the room.
	claims claims
	// credential, if set, turns that token into what the caller presents.
	credential func(s *scene, token string) string
}

const apiKey, idleAPIKey = "annal_test_key_with_rights", "annal_test_key_without_any"

func instead(credential string) func(*scene, string) string {
	return func(*scene, string) string { return credential }
}

// Those who are turned away claim to be admins, so that only their standing stops them.
var callers = []caller{
	{name: "none", refusal: "unauthorized", credential: instead("")},
	{name: "unknown key", refusal: "unauthorized", credential: instead("annal_unknown")},
	{name: "bad signature", refusal: "unauthorized", claims: claims{"roles": adminRole}, credential: func(s *scene, token string) string {
		return token[:strings.LastIndex(token, ".")] + s.admin[strings.LastIndex(s.admin, "."):]
	}},
	{name: "expired", refusal: "token_expired", claims: claims{"roles": adminRole, "exp": time.Now().Add(-time.Second)}},
	{name: "revoked", refusal: "revoked", claims: claims{"roles": adminRole}, credential: func(s *scene, token string) string {
		s.must(s.admin, "POST /v1/principals/"+s.user+"/revoke", "")
		return token
	}},
	{name: "no rights", has: known, claims: claims{"publish": nil, "subscribe": nil}},
	{name: "other channels", has: known | listen, claims: claims{"publish": "elsewhere.*", "subscribe": "elsewhere.*"}},
	{name: "publish only", has: known | write, claims: claims{"subscribe": nil}},
	{name: "subscribe only", has: known | read, claims: claims{"publish": nil}},
	{name: "another user", has: known | read | write},
	{name: "author", has: known | read | write | author},
	{name: "key without rights", has: known, credential: instead(idleAPIKey)},
	{name: "key", has: known | read | write, credential: instead(apiKey)},
	{name: "admin", has: everything, claims: claims{"roles": adminRole, "publish": nil, "subscribe": nil}},
}

const (
	roomText  = "said in the room"
	vaultText = "said in the vault"
	watcher   = "the-watcher"
)

// scene is what one caller tries one operation on: a room with one message and one
// member, beside a vault that only admins may use.
type scene struct {
	site
	caller caller
	user   string
	// earlierToken is the caller's from when it could read the room.
	token, earlierToken string
	placeholders        *strings.Replacer
	// neverStored is what the data folder must not hold afterwards.
	neverStored []string
}

func (s *scene) fill(text string) string { return s.placeholders.Replace(text) }

// tailOf is the part of a credential that must stay secret: a token's signature.
func tailOf(credential string) string { return credential[strings.LastIndex(credential, ".")+1:] }

func stemOf(row int) string { return fmt.Sprintf("s%03d", row) }

func newScene(at site, row int, c caller, member *wstest.Peer) *scene {
	stem := stemOf(row)
	room, vault, writer := stem+".room", stem+".vault", stem+"-author"
	s := &scene{site: at, caller: c, user: stem + "-caller"}
	if c.has&(author|admin) == author {
		s.user = writer
	}
	cursor := member.Subscribe(room, `"presence":false`).Cursor
	s.post(s.admin, vault, vaultText)
	id := s.post(s.tokenFor(writer, room), room, roomText)
	all := rightsOf(s.user, room)
	maps.Copy(all, c.claims)
	if s.token = s.Token(all); c.credential != nil {
		s.token = c.credential(s, s.token)
	}
	if s.earlierToken = s.tokenFor(s.user, room); s.token == apiKey || s.token == idleAPIKey {
		s.user, s.earlierToken = "program", apiKey
	}
	s.placeholders = strings.NewReplacer("{stem}", stem, "{all}", stem+".*", "{room}", room, "{vault}", vault, "{author}", writer,
		"{id}", id, "{cursor}", cursor, "{token}", s.token, "{offered}", "offered in "+stem)
	return s
}

// recordsOf returns the kinds of record that changed something while do ran.
func (s *scene) recordsOf(do func()) (kinds []string) {
	after := s.post(s.admin, "mark", "")
	do()
	page := s.call(s.admin, "GET /v1/log?limit=1000&after="+after+"&before="+s.post(s.admin, "mark", ""), "")
	for _, r := range wstest.Decode[wstest.Log](s.t, page, http.StatusOK).Records {
		if !slices.Contains([]string{"connect", "disconnect", "refusal"}, r.Kind) && r.Principal != "root" {
			kinds = append(kinds, r.Kind)
		}
	}
	return kinds
}

func (s *scene) check(op operation) {
	t, has := s.t, s.caller.has
	if op.before != nil {
		op.before(s)
	}
	var got outcome
	stored := s.recordsOf(func() { got = op.do(s) })
	want := ""
	if has&op.needs != op.needs {
		if want = s.caller.refusal; want == "" {
			want = "forbidden"
		}
	}
	if got.refusal != want {
		t.Fatalf("got the refusal %q; want %q, in %.600s", got.refusal, want, got.seen)
	}
	if want != "" && len(stored) > 0 || want == "" && op.stores != "" && !slices.Contains(stored, op.stores) {
		t.Errorf("the refusal %q came with the records %v", want, stored)
	}
	if want != "" {
		s.neverStored = append(s.neverStored, s.fill("{offered}"))
	}
	if want == "" && has&readRoom != 0 && !strings.Contains(got.seen, s.fill(op.shows)) {
		t.Errorf("%q is missing from %.600s", s.fill(op.shows), got.seen)
	}
	secrets := []string{tailOf(s.token)}
	if has&readRoom == 0 || want != "" {
		secrets = append(secrets, roomText, watcher, "{id}", "{author}")
	}
	if has&admin == 0 {
		secrets = append(secrets, vaultText, `:"{vault}"`)
	}
	for _, secret := range secrets {
		if secret != "" && strings.Contains(got.seen, s.fill(secret)) {
			t.Errorf("%q leaked in %.600s", secret, got.seen)
		}
	}
}

func TestEveryOperationAgainstEveryCaller(t *testing.T) {
	t.Parallel()
	var rooms []string
	for row := range operations {
		rooms = append(rooms, stemOf(row)+".room")
	}
	for _, c := range callers {
		t.Run(c.name, func(t *testing.T) {
			t.Parallel()
			at := startOn(t, simfs.New(), func(cfg *config.Config) {
				cfg.Storage.SegmentSize = 64 << 10
				cfg.Auth.APIKeys = []config.APIKey{
					{Name: "program", Hash: auth.HashAPIKey(apiKey), Publish: rooms, Subscribe: rooms},
					{Name: "program", Hash: auth.HashAPIKey(idleAPIKey)},
				}
			})
			member, neverStored := at.connect(at.tokenFor(watcher, "*")), []string{tailOf(at.admin)}
			for row, op := range operations {
				s := newScene(at, row, c, member)
				t.Run(op.name, func(t *testing.T) { s.t = t; s.check(op) })
				neverStored = append(append(neverStored, s.neverStored...), tailOf(s.token))
			}
			member.Drop()
			at.Stop()
			stored := at.allBytes()
			for _, text := range neverStored {
				if text != "" && strings.Contains(stored, text) {
					t.Fatalf("%q is on the disk", text)
				}
			}
		})
	}
}
