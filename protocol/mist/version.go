package mist

import (
	"fmt"
	"strconv"
	"strings"
)

// Version is the only version of the protocol.
const Version = "1"

// CheckVersion fails unless a message of this version can be read.
func CheckVersion(version string) error {
	if n, err := strconv.Atoi(strings.TrimSpace(version)); err != nil || strconv.Itoa(n) != Version {
		return fmt.Errorf("version %.32q is not supported; send %q", version, Version)
	}
	return nil
}

// IsCompatible reports whether [CheckVersion] passes.
func IsCompatible(version string) bool { return CheckVersion(version) == nil }

// NegotiateVersion returns the highest version in both ranges, each written N or MIN-MAX.
func NegotiateVersion(local, remote string) (string, error) {
	localLow, localHigh, err := parseRange(local)
	if err != nil {
		return "", err
	}
	remoteLow, remoteHigh, err := parseRange(remote)
	if err != nil {
		return "", err
	}
	highest := min(localHigh, remoteHigh)
	if highest < max(localLow, remoteLow) {
		return "", fmt.Errorf("versions %.32q and %.32q have none in common", local, remote)
	}
	return strconv.Itoa(highest), nil
}

func parseRange(text string) (low, high int, err error) {
	first, last, isRange := strings.Cut(text, "-")
	if !isRange {
		last = first
	}
	low, lowErr := strconv.Atoi(strings.TrimSpace(first))
	high, highErr := strconv.Atoi(strings.TrimSpace(last))
	if lowErr != nil || highErr != nil || low > high {
		return 0, 0, fmt.Errorf("%.32q is neither a version nor a range such as 1-3", text)
	}
	return low, high, nil
}
