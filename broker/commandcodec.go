package broker

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"strings"
	"sync"

	"github.com/annal-project/annal/broker/machine"
	"github.com/annal-project/annal/internal/pack"
	"github.com/annal-project/annal/replay"
	"github.com/annal-project/annal/store"
	"github.com/annal-project/annal/wal"
)

// A command travels as its draft record and then tagged fields, which end with tagEnd.
// A node that meets a tag or kind that it does not know stops, since it could not decide
// as the others do. The numbers are frozen.
const (
	tagEnd byte = iota
	tagByAdmin
	tagCursorRule
	tagRunRule
	tagMarkerRule
	tagOwner
	tagExpectedSeq
	tagTrimmedSeq
	tagPin
	tagMachine
	tagCauseCheckedAt
	tagMembers
	tagHandoff
)

var errMalformed = errors.New("it is malformed")

func errNewer(what string, number byte) error {
	return fmt.Errorf("it has %s %d, which this build does not know: use a newer annal", what, number)
}

func appendCommand(dst []byte, c *command) []byte {
	if dst = appendDraft(dst, c); c.members != nil {
		dst = binary.AppendUvarint(append(dst, tagMembers), uint64(len(c.members)-1))
		for _, member := range c.members[1:] {
			dst = append(appendDraft(dst, member), tagEnd)
		}
	}
	return append(dst, tagEnd)
}

func appendDraft(dst []byte, c *command) []byte {
	r := &c.record
	dst = pack.AppendStrings(append(dst, byte(r.Kind), byte(r.Door)), r.Channel, r.Principal, r.Source, r.Key)
	dst = wal.AppendField(binary.AppendUvarint(dst, r.SourceSeq), r.Args)
	dst = wal.AppendField(append(dst, r.Salt[:]...), r.Body)
	number := func(tag byte, value uint64, set bool) {
		if set {
			dst = binary.AppendUvarint(append(dst, tag), value)
		}
	}
	if c.byAdmin {
		dst = append(dst, tagByAdmin)
	}
	number(tagCursorRule, uint64(c.cursorRule), c.cursorRule != 0)
	number(tagRunRule, uint64(c.runRule), c.runRule != 0)
	number(tagMarkerRule, uint64(c.markerRule), c.markerRule != 0)
	number(tagTrimmedSeq, c.trimmedSeq, c.trimmedSeq != 0)
	number(tagCauseCheckedAt, c.causeCheckedAt, c.causeCheckedAt != 0)
	if c.expectedSeq != nil {
		number(tagExpectedSeq, *c.expectedSeq, true)
	}
	if c.owner != "" {
		dst = wal.AppendField(append(dst, tagOwner), c.owner)
	}
	for _, pin := range c.pins {
		dst = wal.AppendField(append(dst, tagPin, byte(pin.Table)), pin.Key)
	}
	if c.machine != nil {
		dst = appendMachineWork(append(dst, tagMachine), c.machine)
	}
	if c.handoff != nil {
		dst = wal.AppendField(append(dst, tagHandoff), c.handoff)
	}
	return dst
}

// commandReader copies whatever can outlive a commit, so that nothing keeps a whole message alive.
type commandReader struct {
	wal.Fields
	previous wal.Record
}

// readPool is apart from [commands], whose bodies have space of their own.
var readPool = sync.Pool{New: func() any { return new(command) }}

func recycleRead(committed []*command) {
	for _, c := range committed {
		if c.isReusable() {
			*c = command{}
			readPool.Put(c)
		}
	}
}

func readCommands(data []byte) (commands []*command, err error) {
	r := commandReader{Fields: wal.ReadFields(data)}
	for r.More() {
		c := readPool.Get().(*command)
		if err := r.read(c, true); err != nil {
			return nil, err
		}
		commands = append(commands, c)
	}
	return commands, nil
}

// text shares the previous command's copy where it can.
func (r *commandReader) text(previous *string) string {
	if text := r.String(); text != *previous {
		*previous = strings.Clone(text)
	}
	return *previous
}

func (r *commandReader) read(c *command, mayLead bool) error {
	record := &c.record
	record.Kind, record.Door = wal.Kind(r.Byte()), wal.Door(r.Byte())
	record.Channel, record.Principal, record.Source = r.text(&r.previous.Channel), r.text(&r.previous.Principal), r.text(&r.previous.Source)
	record.Key, record.SourceSeq, record.Args = strings.Clone(r.String()), r.Uint(), append(c.args[:0], r.Bytes()...)
	salt, body := r.ID(), r.Bytes()
	if len(body) > replay.MaxReusedBody {
		body = bytes.Clone(body)
	}
	record.SetBody(salt, body)
	for tag := r.Byte(); tag != tagEnd; tag = r.Byte() {
		if tag == tagMembers && !mayLead {
			return errMalformed
		}
		if err := r.readField(c, tag); err != nil {
			return err
		}
	}
	switch kind := record.Kind; {
	case !r.OK():
		return errMalformed
	case kind != store.KindPublish && store.KindNames[kind] == "":
		return errNewer("a command of kind", byte(kind))
	case c.cursorRule > refresh || c.runRule > ifOverdue || c.markerRule > markNothing:
		return errNewer("a rule for commands of kind", byte(kind))
	case store.IsMachineKind(kind) && c.machine == nil, kind == store.KindBatch,
		kind == store.KindTask && c.members == nil, kind == store.KindPosted && len(c.members) != 2, kind == store.KindErase && len(c.members) == 1:
		return errMalformed
	}
	return nil
}

func (r *commandReader) readField(c *command, tag byte) (err error) {
	switch tag {
	case tagByAdmin:
		c.byAdmin = true
	case tagCursorRule:
		c.cursorRule = cursorRule(r.Byte())
	case tagRunRule:
		c.runRule = runRule(r.Byte())
	case tagMarkerRule:
		c.markerRule = markerRule(r.Byte())
	case tagOwner:
		c.owner = r.String()
	case tagExpectedSeq:
		c.expectedSeq = new(r.Uint())
	case tagTrimmedSeq:
		c.trimmedSeq = r.Uint()
	case tagCauseCheckedAt:
		c.causeCheckedAt = r.Uint()
	case tagPin:
		pin := store.Pin{Table: store.Table(r.Byte()), Key: r.Bytes()}
		if c.pins = append(c.pins, pin); pin.Table > store.Instances {
			return errNewer("table", byte(pin.Table))
		}
	case tagMachine:
		c.machine, err = r.readMachineWork()
	case tagHandoff:
		c.handoff = r.Bytes()
	case tagMembers:
		c.members = []*command{c}
		for n := r.Uint(); n > 0 && err == nil; n-- {
			member := new(command)
			c.members, err = append(c.members, member), r.read(member, false)
		}
	default:
		return errNewer("a command's field", tag)
	}
	return err
}

func appendMachineWork(dst []byte, w *machineWork) []byte {
	p := w.principal
	dst = binary.AppendUvarint(binary.AppendUvarint(append(dst, pack.Flags(p.Admin)), uint64(w.maxSize)), uint64(w.maxVersions))
	for _, rights := range [...][]string{p.Publish, p.Subscribe, p.Serve} {
		dst = pack.AppendStrings(binary.AppendUvarint(dst, uint64(len(rights))), rights...)
	}
	dst = binary.AppendUvarint(dst, uint64(len(w.ops)))
	for i := range w.ops {
		op := &w.ops[i]
		dst = binary.AppendUvarint(append(append(dst, byte(op.Action)), op.salt[:]...), uint64(op.Version))
		dst = pack.AppendStrings(dst, op.Machine, op.Instance, op.Event, op.IdempotencyKey, op.EventID, op.channel, op.key, op.snapshotID)
		dst = append(wal.AppendField(dst, op.Data), pack.Flags(op.ExpectedState != nil, op.ExpectedOffset != nil))
		if op.ExpectedState != nil {
			dst = wal.AppendField(dst, *op.ExpectedState)
		}
		if op.ExpectedOffset != nil {
			dst = binary.AppendUvarint(dst, *op.ExpectedOffset)
		}
	}
	return dst
}

// encodedOverhead is about what appendMachineWork adds to the operations' data.
func (w *machineWork) encodedOverhead() (size int) {
	for _, rights := range [...][]string{w.principal.Publish, w.principal.Subscribe, w.principal.Serve} {
		for _, right := range rights {
			size += len(right) + 2
		}
	}
	for i := range w.ops {
		op := &w.ops[i]
		size += 128 + len(op.Machine) + len(op.Instance) + len(op.Event) + len(op.IdempotencyKey) + len(op.EventID) + len(op.channel)
		if op.ExpectedState != nil {
			size += len(*op.ExpectedState)
		}
	}
	return size
}

func (r *commandReader) readMachineWork() (w *machineWork, err error) {
	text := func() string { return strings.Clone(r.String()) }
	p := &Principal{Admin: r.Byte()&1 != 0}
	w = &machineWork{principal: p, maxSize: int(r.Uint()), maxVersions: int(r.Uint())}
	for _, rights := range [...]*[]string{&p.Publish, &p.Subscribe, &p.Serve} {
		for n := r.Uint(); n > 0 && r.OK(); n-- {
			*rights = append(*rights, r.String())
		}
	}
	count := r.Uint()
	if count == 0 || count > MaxMachineOps {
		return nil, errMalformed
	}
	w.ops = make([]preparedOp, count)
	for i := range w.ops {
		op := &w.ops[i]
		op.Action, op.salt, op.Version = MachineAction(r.Byte()), r.ID(), uint32(r.Uint())
		op.Machine, op.Instance, op.Event, op.IdempotencyKey, op.EventID = text(), text(), text(), text(), text()
		op.channel, op.key, op.snapshotID, op.Data = text(), text(), text(), append([]byte(nil), r.Bytes()...)
		set := r.Byte()
		if set&1 != 0 {
			op.ExpectedState = new(text())
		}
		if set&2 != 0 {
			op.ExpectedOffset = new(r.Uint())
		}
		switch {
		case !r.OK():
			return nil, errMalformed
		case machineKinds[op.Action] == 0:
			return nil, errNewer("a machine's action", byte(op.Action))
		case op.Action == PutMachine:
			if op.compiled, err = machine.Compile(op.Data); err != nil {
				return nil, errors.New("it has a machine's definition that this build cannot read: use a newer annal")
			}
		case op.Data != nil && (op.Action == CreateInstance || op.Action == ApplyEvent):
			op.patch = machine.NewPatch(op.Data)
		}
	}
	return w, nil
}
