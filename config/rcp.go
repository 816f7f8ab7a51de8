package config

// RCP sets the state-machine door.
type RCP struct {
	Listen string `key:"listen" default:"127.0.0.1:7401" format:"optional address" help:"Address for RCP, or off"`
}
