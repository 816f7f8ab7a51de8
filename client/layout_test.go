package client

import (
	"net/url"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/coder/websocket"

	"github.com/annal-project/annal/internal/testserver"
	"github.com/annal-project/annal/protocol/mtw"
)

// checkShortcuts compares what the layouts make of an envelope with what the parser does, and says whether one matched.
func checkShortcuts(t *testing.T, body []byte) (matched bool) {
	t.Helper()
	var got, want Message
	subscription, isDelivery := matchDelivery(&got, body, new(recentNames))
	receipt, isReceipt := matchReceipt(body)
	var e mtw.Envelope
	if mtw.Decode(body, &e) != nil {
		return false
	}
	if isDelivery {
		if len(got.Payload.Data) > len(e.Payload.Data) {
			return false // something lies between its data and its metadata, where the server puts nothing
		}
		if err := decodeMessage(&want, &e, body); err != nil || !reflect.DeepEqual(got, want) || subscription != subscriptionName(&e) {
			t.Errorf("%s:\n got %+v for %q\nwant %+v, %v", body, got, subscription, want, err)
		}
	}
	if isReceipt {
		number, _ := publishNumber(e.RefID)
		if want, err := decodeReceipt(e.Payload.Data); err != nil || receipt != (numberedReceipt{number, want}) {
			t.Errorf("%s:\n got %+v\nwant %+v, %v", body, receipt, want, err)
		}
	}
	return isDelivery || isReceipt
}

// If the server's layout drifts, everything still works but much more slowly. Only this test would notice.
func TestServerKeepsToTheLayouts(t *testing.T) {
	c, ctx := dial(t, testserver.Start(t).URL, Options{}), patient(t)
	ws, _, err := websocket.Dial(ctx, c.url(&c.servers.list[0], "/ws", url.Values{"batch": {"1"}}), nil) //nolint:bodyclose // it has none
	must(t, err)
	defer func() { _ = ws.CloseNow() }()
	for _, request := range []string{
		`{"type":"subscribe","channel":"a.b","metadata":{"echo":true}}`,
		`{"type":"subscribe","channel":"a.*","metadata":{"echo":true}}`,
		`{"id":"1","type":"publish","channel":"a.b","payload":{"kind":"Text","data":"é"}}`,
		`{"id":"2","type":"publish","channel":"a.b","payload":{"kind":"Json","data":{"a":"\""}}}`,
	} {
		must(t, ws.Write(ctx, websocket.MessageText, []byte(request)))
	}
	for range 2 + 2*3 { // the responses, and then a receipt and two deliveries for each publish
		_, body, err := ws.Read(ctx)
		if must(t, err); !checkShortcuts(t, body) && !strings.Contains(string(body), `"response"`) {
			t.Errorf("no layout matches %s", body)
		}
	}
}

func FuzzLayouts(f *testing.F) {
	const tail = `},"metadata":{"seq":7,"sender":"ada","client_id":"x"},"timestamp":1766194000000}`
	delivery := func(pieces ...string) []byte {
		return []byte(strings.Join(slices.Insert(pieces, 0, `{"id":"01K","type":"publish","channel":"c","payload":{"kind":`), ""))
	}
	f.Add(delivery(`"Text","data":"hi"`, tail))
	f.Add(delivery(`"Text","data":"\n"`, tail))
	f.Add(delivery(`"Binary","data":"AQ=="`, tail))
	f.Add(delivery(`"Json","data":{"a":{`, tail, tail))
	f.Add(delivery(`"Json","data":1`, strings.Replace(tail, `"x"`, `"\",\"client_id\":\"x"`, 1)))
	f.Add(delivery(`"Json","data":1},"metadata":{"a":{},"metadata":{"seq":1},"seq":7,"sender":"ada","client_id":"x"},"timestamp":1}`))
	f.Add(delivery(`"Json","data":null`, tail[:len(tail)-1], `,"subscription":"*"}`))
	f.Add([]byte(`{"id":"s1","type":"ack","ref_id":"z","payload":{"kind":"Json","data":{"id":"01K","seq":3,"duplicate":false}},"metadata":{},"timestamp":1}`))
	f.Fuzz(func(t *testing.T, body []byte) { checkShortcuts(t, body) })
}
