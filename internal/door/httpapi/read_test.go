package httpapi_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/annal-project/annal/internal/testserver"
	"github.com/annal-project/annal/internal/wstest"
)

func TestHistoryPages(t *testing.T) {
	t.Parallel()
	s := testserver.Start(t)
	equal(t, "an empty page", wstest.Do(t, "GET", s.URL+room, "").Body, `{"messages":[],"has_more":false}`+"\n")
	ids := post(t, s, "room", "a", "b", "c", "d", "e")
	post(t, s, "other", "x")
	for query, want := range map[string]string{
		"":                                      "abcde false",
		"limit=2":                               "de true",
		"limit=5":                               "abcde false",
		"limit=2&before=" + ids[3]:              "bc true",
		"limit=2&before=" + ids[2]:              "ab false",
		"before=" + ids[0]:                      " false",
		"limit=2&after=" + ids[0]:               "bc true",
		"limit=2&after=" + ids[2]:               "de false",
		"after=" + strings.ToLower(ids[4]):      " false",
		"after=" + ids[0] + "&before=" + ids[3]: "bc false",
		"limit=1&since=0":                       "a true",
		"since=2h":                              "abcde false",
		"since=2999-01-01":                      " false",
		"since=2001-02-03T04:05:06%2B01:00":     "abcde false",
	} {
		page, texts := wstest.Get[wstest.Page](t, s.URL+room+"?"+query), ""
		for _, e := range page.Messages {
			texts += e.Text()
		}
		equal(t, "the page for "+query, fmt.Sprint(texts, " ", page.HasMore), want)
	}
}

func TestChannelList(t *testing.T) {
	t.Parallel()
	s := testserver.Start(t)
	for _, channel := range []string{"chat.c", "news", "chat.b"} {
		post(t, s, channel, "x")
	}
	last := post(t, s, "chat.a", "one", "three")[1]
	wstest.Dial(t, s.Addr, wstest.Text).Subscribe("chat.a")
	equal(t, "the first page", wstest.Do(t, "GET", s.URL+"/v1/channels?limit=1", "").Body,
		`{"channels":[{"name":"chat.a","first_seq":1,"seq":2,"last_id":"`+last+`","bytes":8,"members":1}],"has_more":true}`+"\n")
	for query, want := range map[string]string{
		"":                            "{[{chat.a} {chat.b} {chat.c} {news}] false}",
		"pattern=chat.*&after=chat.a": "{[{chat.b} {chat.c}] false}",
		"pattern=chat.*&limit=2":      "{[{chat.a} {chat.b}] true}",
		"pattern=none.*":              "{[] false}",
	} {
		page := wstest.Get[struct {
			Channels []struct{ Name string }
			HasMore  bool `json:"has_more"`
		}](t, s.URL+"/v1/channels?"+query)
		equal(t, "the list for "+query, fmt.Sprint(page), want)
	}
}

func TestLogFiltersAndPages(t *testing.T) {
	t.Parallel()
	const exact = `{"z":18446744073709551615,"a":"<é>"}`
	s := testserver.Start(t)
	ids := post(t, s, "chat.a", exact, "b")
	ids = append(ids, wstest.Dial(t, s.Addr, wstest.Text, "user=ann").Publish("news", "c").ID)
	found := func(query string) (ids []string, page wstest.Log) {
		page = wstest.Get[wstest.Log](t, s.URL+"/v1/log?kind=publish&"+query)
		for _, r := range page.Records {
			ids = append(ids, r.ID)
		}
		return ids, page
	}
	for query, want := range map[string][]string{
		"": ids, "channel=chat.*": ids[:2], "channel=news": ids[2:], "principal=ann": ids[2:], "door=http": ids[:2], "door=http&principal=ann": nil,
	} {
		got, _ := found(query)
		equal(t, "the records for "+query, fmt.Sprint(got), fmt.Sprint(want))
	}

	_, page := found("since=0&limit=2")
	r := page.Records[0]
	equal(t, "the first record", fmt.Sprint(r.Position, r.Seq, []string{r.Door, r.Principal, r.Channel, string(r.Payload.Data)}, page.HasMore), "1 1 [http local chat.a "+exact+"] true")
	got, _ := found("after=" + page.Next)
	equal(t, "the page after", fmt.Sprint(got), fmt.Sprint(ids[2:]))
	_, page = found("limit=1")
	got, _ = found("before=" + page.Next)
	equal(t, "the page before", fmt.Sprint(got), fmt.Sprint(ids[:2]))
}
