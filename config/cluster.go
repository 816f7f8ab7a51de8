package config

import (
	"errors"
	"net/url"
	"regexp"
	"slices"
)

// Cluster makes the server one node of several, if URL is set.
type Cluster struct {
	URL      []string `key:"url" flag:"cluster" format:"nats" help:"NATS servers that order a cluster's writes, each as nats://host:4222 or tls://host:4222; see [Cluster](cluster.md)"`
	Stream   string   `key:"stream" default:"annal" format:"stream" help:"Name of the JetStream stream, which is the cluster's"`
	Replicas int      `key:"replicas" default:"3" min:"1" max:"5" help:"Copies of the stream that NATS keeps"`

	CredentialsFile string     `key:"credentials_file" format:"path" help:"NATS credentials file, with a user's JWT and seed"`
	NKeyFile        string     `key:"nkey_file" format:"path" help:"File with a NATS user's seed"`
	Token           string     `key:"token" format:"secret" help:"NATS token"`
	User            string     `key:"user" help:"NATS user"`
	Password        string     `key:"password" format:"secret" help:"That user's password"`
	TLS             ClusterTLS `key:"tls"`

	WriteTimeout Duration `key:"write_timeout" default:"3s" min:"100ms" help:"Wait for the stream after which a node refuses writes and reports unready"`
	NodeTimeout  Duration `key:"node_timeout" default:"10s" min:"100ms" help:"Silence after which a node's presence and runs expire"`
	KeepFor      Duration `key:"keep_for" default:"1h" min:"100ms" help:"Time for which the stream keeps what every node has applied"`
	KeepBytes    Size     `key:"keep_bytes" default:"1GiB" min:"64KiB" help:"Most of that which it keeps"`
}

// ClusterTLS secures the connection to NATS.
type ClusterTLS struct {
	CAFile   string `key:"ca_file" format:"path" help:"Certificates to trust for NATS, instead of the system's; setting it requires TLS"`
	CertFile string `key:"cert_file" format:"path" help:"Certificate to show to NATS"`
	KeyFile  string `key:"key_file" format:"path" help:"Its private key"`
}

func (c Cluster) check() error {
	ways := slices.DeleteFunc([]string{c.CredentialsFile, c.NKeyFile, c.Token, c.User}, func(way string) bool { return way == "" })
	switch {
	case len(ways) > 1:
		return errors.New("give only one of cluster.credentials_file, cluster.nkey_file, cluster.token and cluster.user")
	case c.Password != "" && c.User == "":
		return errors.New("cluster.password needs cluster.user")
	case (c.TLS.CertFile == "") != (c.TLS.KeyFile == ""):
		return errors.New("cluster.tls.cert_file and cluster.tls.key_file go together")
	}
	return nil
}

// checkNATSURL does not quote the text, which may hold a password.
func checkNATSURL(text string) error {
	u, err := url.Parse(text)
	if err != nil || u.Hostname() == "" || !slices.Contains([]string{"nats", "tls", "ws", "wss"}, u.Scheme) {
		return errors.New("is not a NATS address such as nats://10.0.0.1:4222 or tls://nats.example.com:4222")
	}
	return nil
}

var streamName = regexp.MustCompile(`^[A-Za-z0-9_-]{1,64}$`)

func checkStreamName(text string) error {
	if !streamName.MatchString(text) {
		return errors.New("must be 1 to 64 letters, digits, hyphens and underscores")
	}
	return nil
}
