package config

// MDP sets the Model Drive Protocol door.
type MDP struct {
	Listen string `key:"listen" default:"127.0.0.1:47372" format:"optional address" help:"Address of MDP's own port, or off; it is also served under /mdp"`
}
