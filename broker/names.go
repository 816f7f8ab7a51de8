package broker

import (
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/annal-project/annal/protocol/mtw"
)

// maxLabelLen bounds the names of principals, producers, cursors and client keys.
const maxLabelLen = 255

func checkChannel(name string) error {
	if err := mtw.ValidateChannel(name); err != nil {
		return BadChannel.Errorf("%v", err)
	}
	return nil
}

func checkPattern(pattern string) error {
	if err := mtw.ValidatePattern(pattern); err != nil {
		return BadChannel.Errorf("%v", err)
	}
	return nil
}

// checkLabel does not quote the label, which may be a secret put in the wrong place.
func checkLabel(what, label string) error {
	if label == "" || len(label) > maxLabelLen || !utf8.ValidString(label) || strings.ContainsFunc(label, unicode.IsControl) {
		return BadRequest.Errorf("%s must be 1 to %d bytes of UTF-8 without control characters", what, maxLabelLen)
	}
	return nil
}
