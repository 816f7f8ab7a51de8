// Package config holds the server's settings and loads them. A flag overrides
// the environment, which overrides the file, which overrides the defaults.
package config

import (
	"errors"
	"fmt"
	"time"

	"github.com/annal-project/annal/internal/human"
)

// A setting is one tagged field below. Its environment name, its flag, its
// checks and its row in docs/configuration.md all follow from the tags:
//
//	key       its name in the file
//	flag      its flag, if that is not its key
//	default   its value, as a person would write it
//	min, max  inclusive bounds of a number, Size or Duration
//	oneof     the words allowed, separated by spaces
//	format    "path", "address" or one of the formats in format.go
//	required  "true" if an entry of a list must give it
//	unique    "true" if no two entries of a list may share its value
//	help      what it means
//
// A struct is a section and a slice is a list, of values or of structs.
// After a change, run: go test ./config -update

// Config is every setting of a server.
type Config struct {
	Data      string    `key:"data" default:"annal-data" format:"path" help:"Folder for the log and the index"`
	Listen    string    `key:"listen" default:"127.0.0.1:7741" format:"address" help:"Address for WebSocket and HTTP; port 0 picks a free one"`
	Insecure  bool      `key:"insecure" default:"false" help:"Allow open mode beyond loopback, making everyone who can connect an admin"`
	TLS       TLS       `key:"tls"`
	Origins   []string  `key:"origins" format:"origin" help:"Other sites whose pages may use the server, each as https://app.example.com, https://*.example.com or *"`
	Auth      Auth      `key:"auth"`
	Cluster   Cluster   `key:"cluster"`
	Channels  []Channel `key:"channels" help:"Retention and member limits by channel pattern"`
	Agents    []Agent   `key:"agents" help:"Built-in agents; see [Agents](agents.md)"`
	Runs      Runs      `key:"runs"`
	Retention Retention `key:"retention"`
	RCP       RCP       `key:"rcp"`
	MIST      MIST      `key:"mist"`
	MDP       MDP       `key:"mdp"`
	Metrics   Metrics   `key:"metrics"`
	Log       Log       `key:"log"`
	Storage   Storage   `key:"storage"`
	Limits    Limits    `key:"limits"`
	Timeouts  Timeouts  `key:"timeouts"`
}

// Channel bounds the channels that match Pattern. The first matching entry that
// [Channel.SetsRetention] decides a channel's retention, and the first that has
// MaxMembers decides that.
type Channel struct {
	Pattern     string   `key:"pattern" required:"true" format:"channels" help:"Channel name or pattern that the entry applies to"`
	MaxMembers  int      `key:"max_members" min:"1" help:"Most members present at once"`
	MaxAge      Duration `key:"max_age" min:"1ms" help:"Age at which a message is removed"`
	MaxCount    int64    `key:"max_count" min:"1" help:"Most records kept in each channel"`
	MaxBytes    Size     `key:"max_bytes" min:"1" help:"Most payload bytes kept in each channel"`
	KeepForever bool     `key:"keep_forever" default:"false" help:"Exempt these channels from the retention of later entries"`
}

// SetsRetention reports whether the entry has a say in retention.
func (c Channel) SetsRetention() bool { return c.KeepForever || c.bounded() }

func (c Channel) bounded() bool { return c.MaxAge > 0 || c.MaxCount > 0 || c.MaxBytes > 0 }

func (c Channel) check() error {
	if c.KeepForever && c.bounded() {
		return errors.New("keep_forever cannot go with max_age, max_count or max_bytes")
	}
	return nil
}

// Runs bounds how long a run may wait.
type Runs struct {
	Idle        Duration `key:"idle" default:"10m" min:"1ms" help:"Time without a new record after which an agent's run fails, queued or not"`
	RequestIdle Duration `key:"request_idle" default:"25s" min:"1ms" help:"The same for a request"`
	ToolWait    Duration `key:"tool_wait" default:"24h" min:"1ms" help:"The same while a tool call is unanswered"`
	Grace       Duration `key:"grace" default:"30s" min:"1ms" help:"Wait for a run's worker to come back before the run is interrupted"`
}

// Retention sets what is common to all removal of old records.
type Retention struct {
	Activity Duration `key:"activity" min:"1ms" help:"Age at which records of connects, reads and refusals are removed; never if unset"`
	Runs     Duration `key:"runs" min:"1ms" help:"Time after its end at which a run is removed; never if unset"`
	Interval Duration `key:"interval" default:"1m" min:"1ms" help:"How often retention is applied"`
}

// Metrics sets who may read /metrics.
type Metrics struct {
	Public bool `key:"public" default:"false" help:"Serve /metrics to anyone, rather than to admins only"`
}

// Log sets what the server writes to standard error.
type Log struct {
	Level  string `key:"level" default:"info" oneof:"debug info warn error" help:"Least severe diagnostics to print"`
	Format string `key:"format" default:"text" oneof:"text json" help:"Form of diagnostics on standard error"`
}

// Storage sets how the log lies on disk.
type Storage struct {
	SegmentSize Size `key:"segment_size" default:"32MiB" min:"64KiB" max:"1GiB" help:"Size at which the log starts a new file"`
}

// Limits bounds what peers may ask of the server.
type Limits struct {
	MaxMessageSize   Size            `key:"max_message_size" default:"10MiB" min:"1KiB" max:"10MiB" help:"Largest message accepted"`
	MaxConnections   int             `key:"max_connections" default:"100000" min:"1" help:"Most connections open at once"`
	MaxSubscriptions int             `key:"max_subscriptions" default:"1000" min:"1" help:"Most subscriptions on one connection"`
	Principal        PrincipalLimits `key:"principal"`
}

// PrincipalLimits bounds each principal that is not an admin, over all its connections.
type PrincipalLimits struct {
	Rate          int `key:"rate" default:"20000" min:"1" help:"Requests a second from one principal"`
	Burst         int `key:"burst" default:"50000" min:"1" help:"Requests that one principal may make at once before the rate applies"`
	Connections   int `key:"connections" default:"10000" min:"1" help:"Most WebSocket connections and event streams of one principal"`
	Subscriptions int `key:"subscriptions" default:"100000" min:"1" help:"Most subscriptions of one principal"`
}

// Timeouts bounds how long the server waits.
type Timeouts struct {
	Auth     Duration `key:"auth" default:"10s" min:"1ms" help:"Time a peer has to prove who it is"`
	Ping     Duration `key:"ping" default:"30s" min:"1ms" help:"Silence after which a peer is pinged"`
	Pong     Duration `key:"pong" default:"30s" min:"1ms" help:"Wait for the answer to a ping before closing the connection"`
	Write    Duration `key:"write" default:"30s" min:"1ms" help:"Wait for a peer that has stopped reading before closing the connection"`
	Shutdown Duration `key:"shutdown" default:"10s" min:"1ms" help:"Wait for connections to drain when the server stops"`
}

// Size is a number of bytes, written as 4096, 10MB or 1.5GiB.
type Size int64

// String gives the exact size in the largest binary unit that divides it.
func (s Size) String() string {
	units := []string{"B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"}
	for s != 0 && s%1024 == 0 {
		s, units = s/1024, units[1:]
	}
	return fmt.Sprintf("%d%s", int64(s), units[0])
}

// UnmarshalText reads a size as people write it.
func (s *Size) UnmarshalText(text []byte) error {
	n, err := human.ParseSize(string(text))
	*s = Size(n)
	return err
}

// Duration is a length of time, written as 500ms, 1h30m or 30d.
type Duration time.Duration

func (d Duration) String() string { return time.Duration(d).String() }

// UnmarshalText reads a duration as people write it.
func (d *Duration) UnmarshalText(text []byte) error {
	parsed, err := human.ParseDuration(string(text))
	*d = Duration(parsed)
	return err
}

// Off is the value of an optional address that is not listened on.
const Off = "off"
