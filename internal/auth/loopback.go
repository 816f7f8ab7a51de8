package auth

import (
	"net/netip"
	"strings"
)

// IsLoopback reports whether a host is this machine. It never asks DNS, whose
// answer a web page's owner controls.
func IsLoopback(host string) bool {
	if address, err := netip.ParseAddr(host); err == nil {
		return address.IsLoopback()
	}
	return strings.EqualFold(host, "localhost")
}
