package config

// MIST sets the MIST door.
type MIST struct{}
