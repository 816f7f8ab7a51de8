package mdp

import (
	"cmp"
	"crypto/aes"
	"crypto/cipher"
	"crypto/rand"
	"encoding/base64"
	"encoding/binary"
	"encoding/json"
	"net/http"
	"net/url"
	"time"

	"github.com/annal-project/annal/broker"
	"github.com/annal-project/annal/internal/door"
	"github.com/annal-project/annal/protocol/mdp"
)

const (
	cookieName  = "mdp_auth"
	cookieLife  = time.Hour
	maxAuthBody = 16 << 10
)

// offer is what a peer's requests say about who it is.
type offer struct {
	door.Credentials
	// cookie is the token that its cookie holds.
	cookie string
}

func (d *Door) offerOf(r *http.Request) offer {
	o := offer{Credentials: door.CredentialsOf(r)}
	if cookie, err := r.Cookie(cookieName); err == nil && !d.opts.IgnoreCookies {
		o.cookie = d.unseal(cookie.Value)
	}
	return o
}

// with puts the cookie last, since all of a browser's tabs share it.
func (o offer) with(auth *mdp.Auth) door.Credentials {
	return door.Credentials{Token: cmp.Or(o.Token, tokenOf(auth), o.cookie), User: o.User}
}

func (o offer) source(auth *mdp.Auth) string {
	switch transport := o.Token != "" || o.cookie != ""; {
	case transport && auth != nil:
		return "transport+message"
	case transport:
		return "transport"
	case auth != nil:
		return "message"
	}
	return "none"
}

func tokenOf(auth *mdp.Auth) string {
	if auth == nil {
		return ""
	}
	carried := &http.Request{URL: new(url.URL), Header: http.Header{}}
	for name, value := range auth.Headers {
		carried.Header.Set(name, value)
	}
	return cmp.Or(auth.Token, door.CredentialsOf(carried).Token)
}

// newSealer has a key that lasts as long as the process, so a cookie is worth nothing elsewhere.
func newSealer() cipher.AEAD {
	var key [32]byte
	_, _ = rand.Read(key[:]) // none of these fails
	block, _ := aes.NewCipher(key[:])
	sealer, _ := cipher.NewGCMWithRandomNonce(block)
	return sealer
}

func (d *Door) seal(token string) string {
	plain := append(binary.AppendVarint(nil, time.Now().Add(cookieLife).Unix()), token...)
	return base64.RawURLEncoding.EncodeToString(d.sealer.Seal(nil, nil, plain, nil))
}

func (d *Door) unseal(value string) string {
	sealed, _ := base64.RawURLEncoding.DecodeString(value) // a part does not open
	plain, err := d.sealer.Open(nil, nil, sealed, nil)
	if expires, n := binary.Varint(plain); err == nil && time.Now().Unix() < expires {
		return string(plain[n:])
	}
	return ""
}

func (d *Door) setCookie(w http.ResponseWriter, r *http.Request) {
	token, err := d.checkBootstrap(w, r)
	if err != nil {
		writeError(w, err)
		return
	}
	writeCookie(w, r, d.seal(token), int(cookieLife.Seconds()))
}

func (d *Door) checkBootstrap(w http.ResponseWriter, r *http.Request) (token string, err error) {
	var auth *mdp.Auth
	credentials := door.CredentialsOf(r)
	raw, err := readMember(w, r, "auth", maxAuthBody)
	if err == nil && (raw != nil && json.Unmarshal(raw, &auth) != nil || auth == nil && credentials.Token == "") {
		err = broker.BadRequest.Errorf(`give {"auth":{"token":…}} or an Authorization header`)
	}
	peer := door.PeerOf(r, broker.DoorMDP)
	if credentials.Token = cmp.Or(tokenOf(auth), credentials.Token); err == nil {
		peer.Principal, err = d.opts.Gate.Admit(credentials)
	}
	if err != nil {
		d.opts.Broker.CountRefusal(err)
		return "", err
	}
	session, err := d.opts.Broker.Attach(peer)
	if err != nil {
		return "", err
	}
	defer session.Close("normal")
	return credentials.Token, session.NoteHandshake("auth")
}

func clearCookie(w http.ResponseWriter, r *http.Request) { writeCookie(w, r, "", -1) }

func writeCookie(w http.ResponseWriter, r *http.Request, value string, maxAge int) {
	http.SetCookie(w, &http.Cookie{Name: cookieName, Value: value, Path: "/", MaxAge: maxAge, HttpOnly: true, Secure: r.TLS != nil, SameSite: http.SameSiteLaxMode})
	w.WriteHeader(http.StatusNoContent)
}
