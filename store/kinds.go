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

	// These are part of a run's channel.
	KindTask       wal.Kind = 22 // TaskArgs
	KindAssign     wal.Kind = 23 // RunArgs, as are the next five
	KindChunk      wal.Kind = 24
	KindHeader     wal.Kind = 25 // the response that opens a stream
	KindToolCall   wal.Kind = 26
	KindToolResult wal.Kind = 27
	KindEnd        wal.Kind = 28

	KindPosted   wal.Kind = 29 // a run's chat message has its final text
	KindRegister wal.Kind = 30

	// These are part of a state machine's channel, and have MachineArgs.
	KindMachine    wal.Kind = 40 // a definition
	KindCreate     wal.Kind = 41
	KindTransition wal.Kind = 42
	KindRetire     wal.Kind = 43 // an instance is deleted
	KindSnapshot   wal.Kind = 44

	KindLedger wal.Kind = 50 // LedgerArgs

	// KindBatch ends what one entry of a cluster's stream led to. Source is the node that sent it.
	KindBatch wal.Kind = 60 // BatchArgs
)

// KindNames names every kind that this build understands.
var KindNames = map[wal.Kind]string{
	KindPublish: "publish", KindConnect: "connect", KindDisconnect: "disconnect",
	KindSubscribe: "subscribe", KindUnsubscribe: "unsubscribe", KindRead: "read",
	KindRefusal: "refusal", KindDuplicate: "duplicate", KindCursor: "cursor", KindTrim: "trim",
	KindEdit: "edit", KindDelete: "delete", KindMarker: "marker",
	KindKick: "kick", KindRevoke: "revoke", KindReinstate: "reinstate",
	KindErase: "erase", KindErased: "erased", KindCompact: "compact", KindCarry: "carry", KindRecover: "recover",
	KindTask: "task", KindAssign: "assign", KindChunk: "chunk", KindHeader: "header", KindToolCall: "tool_call",
	KindToolResult: "tool_result", KindEnd: "end", KindPosted: "posted", KindRegister: "register",
	KindMachine: "machine", KindCreate: "create", KindTransition: "transition", KindRetire: "retire", KindSnapshot: "snapshot",
	KindLedger: "ledger", KindBatch: "batch",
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
	case KindTask:
		return ParseTaskArgs(r.Args)
	case KindAssign, KindChunk, KindHeader, KindToolCall, KindToolResult, KindEnd:
		return ParseRunArgs(r.Args)
	case KindMachine, KindCreate, KindTransition, KindRetire, KindSnapshot:
		return ParseMachineArgs(r.Args)
	case KindCompact:
		return ParseCompactArgs(r.Args)
	case KindBatch:
		return ParseBatchArgs(r.Args)
	}
	return nil
}
