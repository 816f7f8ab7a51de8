package broker_test

import (
	"bytes"
	"context"
	"fmt"
	"math/rand/v2"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/annal-project/annal/broker"
	"github.com/annal-project/annal/wal"
)

func TestClusterNodeThatIsCutOffRefusesWritesServesReadsAndRecovers(t *testing.T) {
	f, a, b := pair(t, plain, givesUp)
	ann := b.as("ann")
	ann.say("chat", "before")
	b.link.cutAt("under way")
	_, err := ann.Publish(b.ctx, textMessage("chat", "under way"))
	wantRefusal(t, err, broker.OutcomeUnknown)
	_, err = ann.Publish(b.ctx, textMessage("chat", "refused"))
	wantRefusal(t, err, broker.Unavailable)
	wantRefusal(t, b.Ready(), broker.Unavailable)
	wantTexts(t, ann.everything("chat"), "before")
	ahead := a.as("bob").say("chat", "elsewhere")
	_, err = ann.Subscribe(b.ctx, broker.Subscribe{Channel: "chat", After: &ahead.ID})
	wantRefusal(t, err, broker.Unavailable)

	b.link.heal()
	b.settle()
	ann.say("chat", "after")
	wantTexts(t, a.as("bob").everything("chat"), "before", "elsewhere", "after")
	f.agree()
}

func TestClusterAppliesOneVersionOfAWithdrawnEntry(t *testing.T) {
	for name, landsFirst := range map[string]bool{"the earlier lands first": true, "the earlier lands last": false} {
		t.Run(name, func(t *testing.T) {
			f, a, b := pair(t, plain, givesUp)
			ann := b.connect(adminPeer("ann"))
			ann.publish(numberedBy("tab", 1))
			lost := b.link.cutAt("message 2")
			_, err := ann.Publish(b.ctx, numberedBy("tab", 2))
			wantRefusal(t, err, broker.OutcomeUnknown)
			zombie := <-lost
			if landsFirst {
				b.inject(zombie)
			}
			b.link.heal()
			b.settle()
			b.inject(zombie)

			_, err = ann.Publish(b.ctx, numberedBy("tab", 3))
			wantRefusal(t, err, broker.Unavailable)
			if ann.Err() == nil {
				t.Error("the connection that would have left a gap is still open")
			}
			again := a.as("ann")
			if got := again.publish(numberedBy("tab", 2)); got.Duplicate != landsFirst || got.Seq != 2 {
				t.Errorf("the resend got %+v", got)
			}
			again.publish(numberedBy("tab", 3))
			wantTexts(t, b.as("ann").everything("chat"), "message 1", "message 2", "message 3")
			f.agree()
		})
	}
}

func TestClusterKeepsAProducersUnnumberedWritesInOrder(t *testing.T) {
	_, _, b := pair(t, plain, givesUp)
	ann, keyed := b.connect(adminPeer("ann")), func(text string) broker.Publish {
		p := keyedMessage("chat", text, text)
		p.Producer = "tab"
		return p
	}
	b.link.cutAt("first")
	_, err := ann.Publish(b.ctx, keyed("first"))
	wantRefusal(t, err, broker.OutcomeUnknown)
	b.link.heal()
	b.settle()
	_, err = ann.Publish(b.ctx, keyed("second"))
	if wantRefusal(t, err, broker.Unavailable); ann.Err() == nil {
		t.Error("the connection is still open")
	}
	wantTexts(t, b.as("ann").everything("chat"))
}

func TestClusterLetsNoKindOfWriteOvertakeOnASessionThatKeepsOrder(t *testing.T) {
	_, _, b := pair(t, plain, givesUp)
	first := b.as("ann").say("chat", "first")
	run := b.as("ann").ask("hello")
	writes := map[string]func(actor) error{
		"edit": func(a actor) error {
			_, err := a.Change(b.ctx, broker.Change{Publish: textMessage("chat", "edited"), Target: first.ID})
			return err
		},
		"batch": func(a actor) error {
			_, err := a.PublishBatch(b.ctx, broker.Batch{Messages: []broker.Publish{textMessage("chat", "one")}})
			return err
		},
		"task":        func(a actor) error { _, err := a.Start(b.ctx, broker.Task{Handler: calc}); return err },
		"tool result": func(a actor) error { return a.answerTool(run, "c1", "2") },
	}
	b.link.cut()
	_ = b.CatchUp() // it waits until the node gives up
	wantRefusal(t, b.CatchUp(), broker.Unavailable)
	sessions := map[string]actor{}
	for name, write := range writes {
		sessions[name] = b.connect(adminPeer("ann"))
		sessions[name].KeepOrder()
		wantRefusal(t, write(sessions[name]), broker.Unavailable)
	}
	b.link.heal()
	b.settle()
	for name, write := range writes {
		if err := write(sessions[name]); !broker.Unavailable.Is(err) || sessions[name].Err() == nil {
			t.Errorf("a later %s gave %v", name, err)
		}
	}
}

// unruly drops, delays and repeats messages, loses their acks, and lands old ones late.
func unruly(l *link, seed uint64) appendFunc {
	var mu sync.Mutex
	var old [][]byte
	rng := rand.New(rand.NewPCG(seed, 0))
	return func(ctx context.Context, message []byte) (uint64, error) {
		mu.Lock()
		old = append(old, message)
		fault, zombie := rng.IntN(40), old[len(old)-1-rng.IntN(min(len(old), 20))]
		mu.Unlock()
		switch fault {
		case 0:
			return 0, errLinkDown
		case 1:
			_, _ = l.direct(ctx, message)
			return 0, errLinkDown
		case 2, 3:
			_, _ = l.direct(ctx, message)
		case 4, 5:
			_, _ = l.direct(ctx, zombie)
		case 6:
			time.Sleep(5 * time.Millisecond)
		}
		return l.direct(ctx, message)
	}
}

func TestClusterStoresEachWriteOnceAndInOrderOverUnrulyLinks(t *testing.T) {
	cutting := broker.Options{Cluster: broker.ClusterOptions{KeepBytes: 256 << 10}}
	f := newFleet(t, cutting, plain, plain)
	const count = 40
	text := func(i int) string { return fmt.Sprint(i, strings.Repeat(".", i%3*2500)) }
	var writing sync.WaitGroup
	for n, m := range f.nodes {
		m.link.onAppend(unruly(m.link, uint64(n)))
		ann := m.as("ann")
		writing.Go(func() {
			for i := range count {
				if got, err := ann.Publish(m.ctx, textMessage(fmt.Sprint("chat.", n), text(i))); err != nil || got.Seq != uint64(i+1) {
					t.Errorf("message %d got %+v and %v", i, got, err)
				}
			}
		})
	}
	writing.Wait()
	f.nodes[1].restart()
	var want []string
	for i := range count {
		want = append(want, text(i))
	}
	for n := range f.nodes {
		wantTexts(t, f.nodes[1].as("bob").everything(fmt.Sprint("chat.", n)), want...)
	}
	f.agree()
}

func TestClusterNodeRestartsBetweenTheirParts(t *testing.T) {
	f, a, b := pair(t, plain, plain)
	reached, proceed := make(chan struct{}), make(chan struct{})
	var once sync.Once
	a.link.onAppend(func(ctx context.Context, message []byte) (uint64, error) {
		if bytes.Contains(message, []byte("the end")) {
			once.Do(func() { close(reached) })
			<-proceed
		}
		return a.link.direct(ctx, message)
	})
	long, ann := strings.Repeat("x", 5000)+"the end", a.as("ann")
	sent := later(func() error { _, err := ann.Publish(a.ctx, textMessage("chat", long)); return err })
	<-reached
	b.as("bob").say("chat", "between")
	b.restart()
	close(proceed)
	a.must(<-sent)
	wantTexts(t, b.as("bob").everything("chat"), "between", long)
	f.agree()
}

func TestClusterNodeClosesWhileCutOff(t *testing.T) {
	f, _, b := pair(t, plain, givesUp)
	ann := b.as("ann")
	b.hire(broker.WorkerOptions{})
	ann.say("chat", "before")
	lost, answers := b.link.cutAt("under way"), make(chan error, 2)
	answer := func(_ broker.Receipt, err error) { answers <- err }
	ann.PublishAsync(textMessage("chat", "under way"), answer)
	<-lost
	ann.PublishAsync(textMessage("chat", "queued"), answer)
	closed := later(b.Close)
	b.eventually("it has closed", func() bool { return len(closed) > 0 })
	if b.must(<-closed); len(answers) != 2 {
		t.Fatalf("%d of 2 writes were answered", len(answers))
	}
	wantRefusal(t, <-answers, broker.OutcomeUnknown)
	wantRefusal(t, <-answers, broker.Unavailable)
	b.link.heal()
	b.open()
	wantTexts(t, b.as("ann").everything("chat"), "before")
	f.agree()
}

func TestClusterAnswersTheWritesBehindACutThatCannotBeSent(t *testing.T) {
	_, a, _ := pair(t, givesUp, plain)
	reached, proceed, answer := make(chan struct{}, 1), make(chan struct{}), make(chan error, 1)
	var once sync.Once
	a.link.onAppend(func(ctx context.Context, message []byte) (uint64, error) {
		if broker.IsCut(message) {
			return 0, errLinkDown
		}
		once.Do(func() { close(reached); <-proceed })
		return a.link.direct(ctx, message)
	})
	<-reached // so that these two are taken together
	a.QueueCut()
	a.as("ann").PublishAsync(textMessage("chat", "x"), func(_ broker.Receipt, err error) { answer <- err })
	close(proceed)
	a.eventually("the write is answered", func() bool { return len(answer) > 0 })
	wantRefusal(t, <-answer, broker.Unavailable)
}

func TestClusterNodeThatStaysCutOffSendsItsConnectionsAway(t *testing.T) {
	_, _, b := pair(t, plain, broker.Options{Cluster: broker.ClusterOptions{WriteTimeout: impatient, NodeTimeout: impatient}})
	b.as("ann").say("chat", "before")
	reader, worker := b.connect(adminPeer("bob")).follow(broker.Subscribe{Channel: "chat"}), b.hire(broker.WorkerOptions{})
	builtin := b.connect(broker.Peer{Principal: broker.AgentPrincipal("calc"), Door: broker.DoorServer})
	b.link.cut()
	var err error
	for err == nil {
		_, err = reader.Next(b.ctx)
	}
	wantRefusal(t, err, broker.Unavailable)
	_, err = worker.worker.Next(b.ctx)
	wantRefusal(t, err, broker.Unavailable)
	_, err = b.Connect(adminPeer("bob"))
	wantRefusal(t, err, broker.Unavailable)
	_, err = b.as("bob").Subscribe(b.ctx, broker.Subscribe{Channel: "chat"})
	wantRefusal(t, err, broker.Unavailable)
	wantTexts(t, b.as("bob").everything("chat"), "before")
	b.must(builtin.Err())
	b.link.heal()
	b.settle()
	b.connect(adminPeer("bob")).enter("chat")
}

func TestClusterNodeBehindTheStreamTakesACopy(t *testing.T) {
	brief := broker.Options{Cluster: broker.ClusterOptions{KeepFor: 4 * testHeartbeat}}
	f, a, b := pair(t, brief, broker.Options{FS: wal.Disk})
	b.as("bob").say("chat", "early")
	b.must(b.Close())
	a.as("ann").say("chat", "missed")
	missed := a.Cluster().Applied
	a.eventually("the stream is trimmed", func() bool {
		first, _, err := b.link.Bounds(a.ctx, false)
		return err == nil && first > missed
	})
	b.open()
	wantTexts(t, b.as("bob").everything("chat"), "early", "missed")
	f.agree()
}
