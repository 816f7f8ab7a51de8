package broker_test

import (
	"slices"
	"strconv"
	"sync"
	"testing"
	"time"

	"github.com/oklog/ulid/v2"
	"pgregory.net/rapid"

	"github.com/annal-project/annal/broker"
	"github.com/annal-project/annal/wal"
)

const (
	modelKeyWindow      = 24 * time.Hour
	modelProducerWindow = 7 * 24 * time.Hour
)

var (
	modelChannels = []string{"a", "a.x", "a.x.y", "ab"}
	modelUsers    = []string{"ann", "bob"}
	// modelMatches is written out, so that it does not rest on the broker's matching.
	modelMatches = map[string][]string{
		"a": {"a"}, "a.x": {"a.x"}, "ab": {"ab"},
		"a.*": {"a.x", "a.x.y"}, "a.**": {"a", "a.x", "a.x.y"}, "*": modelChannels,
	}
	// modelKeeps is each channel's count under the retention rules, if it has one.
	modelKeeps = map[string]uint64{"a.x": 3, "a.x.y": 1, "a": 40}
	modelRules = []broker.RetentionRule{{Pattern: "a.x", MaxCount: 3}, {Pattern: "a.*", MaxCount: 1}, {Pattern: "a", MaxCount: 40}}
)

// modelMessage is a message as the model remembers it.
type modelMessage struct {
	id                    ulid.ULID
	seq                   uint64
	channel, sender, text string
}

func asModelMessage(m *broker.Message) modelMessage {
	return modelMessage{m.ID, m.Seq, m.Channel, m.Principal, string(m.Payload.Data)}
}

type modelProducer struct {
	newest uint64
	stored map[uint64]modelMessage
}

// brokerMachine does the same to a broker and to a list of messages.
type brokerMachine struct {
	rig      *rig
	sessions map[string]actor

	log       []modelMessage
	seqs      map[string]uint64
	trimmed   map[string]modelMessage // each channel's last expired message
	keys      map[[2]string]modelMessage
	producers map[string]*modelProducer
	durable   map[[2]string]ulid.ULID
	subs      []*modelSubscription
}

func TestBrokerMatchesModel(t *testing.T) {
	t.Parallel()
	rapid.Check(t, func(t *rapid.T) {
		m := &brokerMachine{
			rig:  newRig(t, broker.Options{SegmentSize: 4 << 10, Retention: modelRules, ActivityAge: time.Hour, SweepInterval: time.Hour}),
			seqs: map[string]uint64{}, trimmed: map[string]modelMessage{}, keys: map[[2]string]modelMessage{},
			producers: map[string]*modelProducer{}, durable: map[[2]string]ulid.ULID{},
		}
		m.connect()
		t.Repeat(map[string]func(*rapid.T){
			"publish": m.publish, "publish again": m.publish, "burst": m.burst, "wait": m.wait, "sweep": m.sweep,
			"restart": m.restart, "history": m.history, "subscribe": m.subscribe, "subscribe again": m.subscribe,
			"receive": m.receive, "": m.checkHeads,
		})
		m.receive(t)
		_, err := broker.Verify(m.rig.ctx, m.rig.dir, broker.VerifyOptions{FS: m.rig.disk})
		m.rig.must(err)
	})
}

func (m *brokerMachine) connect() {
	m.sessions, m.subs = map[string]actor{}, nil
	for _, user := range modelUsers {
		m.sessions[user] = m.rig.connect(adminPeer(user))
	}
}

func (m *brokerMachine) restart(t *rapid.T) {
	if m.receive(t); rapid.Bool().Draw(t, "rebuild") {
		m.rig.rebuild()
	} else {
		m.rig.restart()
	}
	m.connect()
}

func (m *brokerMachine) wait(t *rapid.T) {
	waits := []time.Duration{time.Millisecond, 2 * time.Hour, modelKeyWindow - time.Millisecond, modelProducerWindow}
	m.rig.clock.advance(rapid.SampledFrom(waits).Draw(t, "wait"))
}

func (m *brokerMachine) sweep(*rapid.T) {
	m.rig.must(m.rig.Sweep(m.rig.ctx))
	for _, message := range m.log {
		if keep := modelKeeps[message.channel]; keep > 0 && message.seq+keep == m.seqs[message.channel] {
			m.trimmed[message.channel] = message
		}
	}
}

func (m *brokerMachine) expired(message modelMessage) bool {
	return message.seq <= m.trimmed[message.channel].seq
}

// held returns the messages of a name or pattern that have not expired and that are wanted.
func (m *brokerMachine) held(channels []string, wanted func(modelMessage) bool) []modelMessage {
	return slices.DeleteFunc(slices.Clone(m.log), func(message modelMessage) bool {
		return !slices.Contains(channels, message.channel) || m.expired(message) || !wanted(message)
	})
}

func (m *brokerMachine) within(window time.Duration, message modelMessage) bool {
	return m.rig.clock.now().Before(message.id.Timestamp().Add(window))
}

func (m *brokerMachine) burst(t *rapid.T) {
	user, channel := rapid.SampledFrom(modelUsers).Draw(t, "user"), rapid.SampledFrom(modelChannels).Draw(t, "channel")
	for i, receipt := range m.sessions[user].fill(channel, rapid.SampledFrom([]int{3, 70, 300}).Draw(t, "count")) {
		m.checkOutcome(t, user, textMessage(channel, strconv.Itoa(i+1)), receipt, nil)
	}
}

// publish pipelines a few messages, so that a repeat may share a batch with its original.
func (m *brokerMachine) publish(t *rapid.T) {
	user := rapid.SampledFrom(modelUsers).Draw(t, "user")
	var newest uint64
	if p := m.producers[user]; p != nil {
		newest = p.newest
	}
	messages := make([]broker.Publish, rapid.IntRange(1, 8).Draw(t, "count"))
	for i := range messages {
		p := textMessage(rapid.SampledFrom(modelChannels).Draw(t, "channel"), rapid.SampledFrom([]string{"x", "y"}).Draw(t, "text"))
		p.IdempotencyKey = rapid.SampledFrom([]string{"", "", "k1", "k2"}).Draw(t, "key")
		if rapid.Bool().Draw(t, "numbered") {
			step := rapid.SampledFrom([]int{1, 2, 0, -1, -3}).Draw(t, "step")
			p.Producer, p.ProducerSeq = "producer", uint64(max(int(newest)+step, 1))
			newest = max(newest, p.ProducerSeq)
		}
		messages[i] = p
	}
	receipts, errs := make([]broker.Receipt, len(messages)), make([]error, len(messages))
	var answered sync.WaitGroup
	for i, p := range messages {
		answered.Add(1)
		m.sessions[user].PublishAsync(p, func(receipt broker.Receipt, err error) {
			receipts[i], errs[i] = receipt, err
			answered.Done()
		})
	}
	answered.Wait()
	for i, p := range messages {
		m.checkOutcome(t, user, p, receipts[i], errs[i])
	}
}

func (m *brokerMachine) checkOutcome(t *rapid.T, user string, p broker.Publish, got broker.Receipt, err error) {
	repeatOf := func(first modelMessage) bool {
		return err == nil && got == broker.Receipt{ID: first.id, Seq: first.seq, Duplicate: true}
	}
	key, text := [2]string{user, p.IdempotencyKey}, string(p.Payload.Data)
	if first, found := m.keys[key]; found && m.within(modelKeyWindow, first) {
		// Other content cannot always be told from an original that has expired.
		same := first.channel == p.Channel && first.text == text
		if ok := repeatOf(first) && (same || m.expired(first)) || broker.KeyReused.Is(err) && !same; !ok {
			t.Fatalf("%+v has the key of %+v, and got %+v, %v", p, first, got, err)
		}
		return
	}
	producer := m.producers[user]
	if producer == nil || !m.within(modelProducerWindow, producer.stored[producer.newest]) {
		producer = &modelProducer{stored: map[uint64]modelMessage{}}
	}
	if p.ProducerSeq > 0 && p.ProducerSeq <= producer.newest {
		first, stored := producer.stored[p.ProducerSeq]
		ok := stored && repeatOf(first) || !stored && broker.OutOfOrder.Is(err)
		for number, message := range producer.stored { // the search for a receipt stops at an expired message
			ok = ok || m.expired(message) && (number >= p.ProducerSeq || !stored) && repeatOf(modelMessage{})
		}
		if !ok {
			t.Fatalf("%+v repeats %+v, and got %+v, %v", p, first, got, err)
		}
		return
	}
	m.seqs[p.Channel]++
	if err != nil || got.Duplicate || got.Seq != m.seqs[p.Channel] || got.ID.Compare(m.lastID()) <= 0 ||
		!got.ID.Timestamp().Equal(m.rig.clock.now()) {
		t.Fatalf("%+v should be message %d, after %s, and got %+v, %v", p, m.seqs[p.Channel], m.lastID(), got, err)
	}
	message := modelMessage{got.ID, got.Seq, p.Channel, user, text}
	if m.log = append(m.log, message); p.IdempotencyKey != "" {
		m.keys[key] = message
	}
	if p.ProducerSeq > 0 {
		producer.newest, producer.stored[p.ProducerSeq], m.producers[user] = p.ProducerSeq, message, producer
	}
}

func (m *brokerMachine) lastID() (id ulid.ULID) {
	if len(m.log) > 0 {
		id = m.log[len(m.log)-1].id
	}
	return id
}

// drawID gives the zero ID or that of any message, expired or not.
func (m *brokerMachine) drawID(t *rapid.T, label string) ulid.ULID {
	i := rapid.IntRange(0, len(m.log)).Draw(t, label)
	if rapid.Bool().Draw(t, "from the end") {
		i = len(m.log) - i
	}
	if i == 0 {
		return ulid.ULID{}
	}
	return m.log[i-1].id
}

func (m *brokerMachine) drawTime(t *rapid.T) time.Time {
	return m.drawID(t, "since").Timestamp().Add(time.Duration(rapid.IntRange(0, 1).Draw(t, "later")) * time.Millisecond)
}

func (m *brokerMachine) checkHeads(t *rapid.T) {
	page, err := m.sessions["ann"].Channels("", "", 0)
	m.rig.must(err)
	var want []broker.ChannelInfo
	for _, name := range modelChannels {
		info := broker.ChannelInfo{Name: name, FirstSeq: m.trimmed[name].seq + 1, Seq: m.seqs[name]}
		for _, message := range m.held([]string{name}, func(modelMessage) bool { return true }) {
			info.LastID, info.Bytes = message.id, info.Bytes+uint64(len(message.text))
		}
		for _, sub := range m.subs {
			if sub.Name() == name {
				info.Members++
			}
		}
		if info.Seq > 0 {
			want = append(want, info)
		}
	}
	wantSame(t, "channels", page.Channels, want)
	if position := m.rig.Stats().Position; position < wal.Position(m.lastID()) {
		t.Fatalf("the broker is at position %d, before the message %s", position, m.lastID())
	}
}
