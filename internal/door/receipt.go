package door

import (
	"strconv"

	"github.com/annal-project/annal/broker"
	"github.com/annal-project/annal/replay"
)

// AppendReceipt appends a receipt as JSON.
func AppendReceipt(dst []byte, r broker.Receipt) []byte {
	if dst = append(dst, `{"id":`...); r.ID.IsZero() {
		dst = append(dst, `""`...)
	} else {
		dst = replay.AppendID(dst, r.ID)
	}
	dst = strconv.AppendUint(append(dst, `,"seq":`...), r.Seq, 10)
	return append(strconv.AppendBool(append(dst, `,"duplicate":`...), r.Duplicate), '}')
}
