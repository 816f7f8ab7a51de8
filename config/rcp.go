package config

// RCP sets the state-machine door.
type RCP struct {
	Listen      string   `key:"listen" default:"127.0.0.1:7401" format:"optional address" help:"Address for RCP, or off"`
	Idle        Duration `key:"idle" default:"5m" min:"1ms" help:"Silence after which a connection without a watch is closed"`
	MaxVersions int      `key:"max_versions" default:"0" min:"0" help:"Versions that one machine may have; 0 is no limit"`
}
