package config

import (
	"errors"
	"net/url"
)

// MIST sets the MIST door.
type MIST struct {
	DefaultAgent      string    `key:"default_agent" format:"agent" help:"Agent for an infer.request whose model is auto or empty; if unset, the only agent"`
	Wait              Duration  `key:"wait" default:"8s" min:"1ms" max:"1h" help:"Wait for an inference before answering 202 and finishing it in the background"`
	AllowBadChecksums bool      `key:"allow_bad_checksums" default:"false" help:"Store an envelope whose checksum is wrong, marked so, instead of refusing it"`
	Forward           []Forward `key:"forward" help:"Channels to send to MIST peers; see [MIST](mist.md#forwarding)"`
}

// Forward sends a channel's messages to a MIST peer.
type Forward struct {
	Channel string `key:"channel" required:"true" format:"channels" help:"Channel name or pattern to send"`
	URL     string `key:"url" required:"true" format:"peer" help:"Where to POST, such as http://127.0.0.1:8080/mist; it may hold a credential"`
}

// checkPeerURL does not quote the text, which may hold a credential.
func checkPeerURL(text string) error {
	if u, err := url.Parse(text); err != nil || u.Scheme != "http" && u.Scheme != "https" || u.Hostname() == "" {
		return errors.New("is not an http or https URL such as http://127.0.0.1:8080/mist")
	}
	return nil
}
