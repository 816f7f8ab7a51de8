package store

import "github.com/annal-project/annal/wal"

// The kinds of record, with their arguments. The numbers are stored, and frozen.
const (
	KindPublish     wal.Kind = 1 // MessageArgs
	KindConnect     wal.Kind = 2
	KindDisconnect  wal.Kind = 3
	KindSubscribe   wal.Kind = 4
	KindUnsubscribe wal.Kind = 5
	KindRead        wal.Kind = 6
	KindRefusal     wal.Kind = 7
	KindDuplicate   wal.Kind = 8
	KindCursor      wal.Kind = 9  // CursorArgs
	KindTrim        wal.Kind = 10 // TrimArgs
	KindEdit        wal.Kind = 11 // MessageArgs
	KindDelete      wal.Kind = 12 // MessageArgs
	KindMarker      wal.Kind = 13 // MarkerArgs
	KindKick        wal.Kind = 14 // PrincipalArgs
	KindRevoke      wal.Kind = 15 // PrincipalArgs
	KindReinstate   wal.Kind = 16 // PrincipalArgs
	KindErase       wal.Kind = 17 // EraseArgs
	KindErased      wal.Kind = 18 // ErasedArgs
	KindCompact     wal.Kind = 19 // CompactArgs
	KindCarry       wal.Kind = 20 // entries from AppendCarried
	KindRecover     wal.Kind = 21 // a restore or repair
)

// KindNames names every kind that this build understands.
var KindNames = map[wal.Kind]string{
	KindPublish: "publish", KindConnect: "connect", KindDisconnect: "disconnect",
	KindSubscribe: "subscribe", KindUnsubscribe: "unsubscribe", KindRead: "read",
	KindRefusal: "refusal", KindDuplicate: "duplicate", KindCursor: "cursor", KindTrim: "trim",
	KindEdit: "edit", KindDelete: "delete", KindMarker: "marker",
	KindKick: "kick", KindRevoke: "revoke", KindReinstate: "reinstate",
	KindErase: "erase", KindErased: "erased", KindCompact: "compact", KindCarry: "carry", KindRecover: "recover",
}

// DescribeArgs returns a record's arguments for showing as JSON, or nil.
func DescribeArgs(r *wal.Record) any {
	switch r.Kind {
	case KindEdit, KindDelete:
		return ParseMessageArgs(r.Args)
	case KindCursor:
		return ParseCursorArgs(r.Args)
	case KindTrim:
		return ParseTrimArgs(r.Args)
	case KindMarker:
		return ParseMarkerArgs(r.Args)
	case KindKick, KindRevoke, KindReinstate:
		return ParsePrincipalArgs(r.Args)
	case KindErase:
		return ParseEraseArgs(r.Args)
	case KindErased:
		return ParseErasedArgs(r.Args)
	case KindCompact:
		return ParseCompactArgs(r.Args)
	}
	return nil
}
