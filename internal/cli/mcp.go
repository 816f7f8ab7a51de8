package cli

import (
	"cmp"
	"encoding/json"
	"io"
	"net"
	"net/http"
	"net/url"
	"strings"
	"sync/atomic"

	"github.com/spf13/cobra"

	"github.com/annal-project/annal/client"
	"github.com/annal-project/annal/config"
	"github.com/annal-project/annal/internal/door/mcp"
)

func mcpCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "mcp",
		Short: "Offer a running server's tools to an AI host, as MCP on standard input and output",
		Long: `Speak the Model Context Protocol on standard input and output, for an AI host that starts
its servers as programs. Each tool call goes to the server's /mcp with the token's rights.`,
		Example: "  annal mcp --server 127.0.0.1:7741",
		Args:    arguments(),
	}
	r := addRemote(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		return r.use(func(*client.Client) error { // which has checked the address
			options := r.options()
			sender := &bridgeTransport{next: cmp.Or(cmp.Or(r.http, http.DefaultClient).Transport, http.DefaultTransport), token: options.Token}
			bridge := mcp.Bridge{Endpoint: routeURL(r.oneAddress(), "/mcp", options.User), Timeout: r.timeout, HTTP: &http.Client{
				Transport:     sender,
				CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }, // the token would follow
			}}
			err := bridge.Serve(cmd.Context(), cmd.InOrStdin(), cmd.OutOrStdout())
			if cause := sender.failure.Load(); err != nil && cause != nil {
				return *cause
			}
			return err
		})
	}
	return cmd
}

// routeURL takes an address that the client has accepted.
func routeURL(address, route, user string) string {
	u, err := url.Parse(address)
	if err != nil || !strings.Contains(address, "://") {
		_, defaultPort, _ := net.SplitHostPort(config.Default().Listen)
		u, _ = url.Parse("http://" + address)
		u.Host = net.JoinHostPort(cmp.Or(u.Hostname(), "localhost"), cmp.Or(u.Port(), defaultPort))
	}
	u.Scheme = strings.Replace(u.Scheme, "ws", "http", 1)
	if u.Path = strings.TrimSuffix(strings.TrimRight(u.Path, "/"), "/ws") + route; user != "" {
		u.RawQuery = url.Values{"user": {user}}.Encode()
	}
	return u.String()
}

// bridgeTransport adds the token, and keeps the last request's failure, of which the SDK passes on only the text.
type bridgeTransport struct {
	next    http.RoundTripper
	token   string
	failure atomic.Pointer[error]
}

func (t *bridgeTransport) RoundTrip(r *http.Request) (*http.Response, error) {
	if r = r.Clone(r.Context()); t.token != "" {
		r.Header.Set("Authorization", "Bearer "+t.token)
	}
	response, err := t.next.RoundTrip(r)
	if err == nil && response.Header.Get("Content-Type") == "application/problem+json" {
		defer response.Body.Close()
		var problem struct{ Reason, Detail string }
		_ = json.NewDecoder(io.LimitReader(response.Body, 64<<10)).Decode(&problem) // the status says enough
		err = &client.Error{Code: response.StatusCode, Reason: problem.Reason, Message: cmp.Or(problem.Detail, response.Status)}
	}
	if err != nil {
		t.failure.Store(&err)
		return nil, err
	}
	t.failure.Store(nil)
	return response, nil
}
