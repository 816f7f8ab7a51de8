package httpapi

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"mime"
	"net/http"
	"strings"
	"unicode/utf8"

	"golang.org/x/text/encoding/htmlindex"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"

	"github.com/annal-project/annal/broker"
	"github.com/annal-project/annal/internal/human"
	"github.com/annal-project/annal/protocol/mtw"
)

func (a *api) readBody(c *call) ([]byte, error) {
	limit := int64(a.MaxMessageSize)
	tooLarge := badInput{broker.TooLarge.Errorf("the body is over the limit of %d bytes", limit)}
	if c.r.ContentLength > limit && c.r.Header.Get("Expect") != "" {
		return nil, tooLarge
	}
	reader := &pacedReader{body: c.r.Body, w: c.w}
	body, err := io.ReadAll(io.LimitReader(reader, limit+1))
	if err != nil {
		return nil, badInput{broker.BadRequest.Errorf("the body did not arrive whole")}
	}
	if int64(len(body)) > limit {
		// A client that is still sending would see a reset instead of the answer.
		_, _ = io.CopyN(io.Discard, reader, maxSkipped)
		return nil, tooLarge
	}
	return body, nil
}

// maxSkipped is how much of an oversized body is read and dropped.
const maxSkipped = 64 << 20

// readObject reads a body that must be a JSON object, whatever its Content-Type says.
func (a *api) readObject(c *call) ([]byte, error) {
	body, err := a.readBody(c)
	if err != nil {
		return nil, err
	}
	if body, err = jsonText(body); err == nil && (len(body) == 0 || body[0] != '{') {
		err = errors.New("the body must be a JSON object")
	}
	if err = cmp.Or(err, mtw.ValidateJSON(body)); err != nil {
		return nil, badInput{err}
	}
	return body, nil
}

func (a *api) readPayload(c *call) (mtw.Payload, error) {
	body, err := a.readBody(c)
	if err != nil {
		return mtw.Payload{}, err
	}
	payload, err := payloadOf(c.r.Header, body)
	if err != nil {
		return payload, badInput{err}
	}
	return payload, nil
}

func payloadOf(header http.Header, body []byte) (mtw.Payload, error) {
	if encoding := header.Get("Content-Encoding"); encoding != "" && encoding != "identity" {
		return mtw.Payload{}, errors.New("the body must not have a Content-Encoding")
	}
	mediaType, params, err := mime.ParseMediaType(cmp.Or(header.Get("Content-Type"), formType))
	if err != nil && !errors.Is(err, mime.ErrInvalidMediaParameter) {
		return mtw.Payload{}, fmt.Errorf("Content-Type: %w", err)
	}
	switch {
	case mediaType == "application/json" || strings.HasSuffix(mediaType, "+json"):
		data, err := jsonText(body)
		return mtw.Payload{Kind: mtw.KindJSON, Data: data}, err
	case strings.HasPrefix(mediaType, "text/"):
		text, err := decodeText(body, params["charset"])
		return mtw.Payload{Kind: mtw.KindText, Data: text}, err
	case mediaType != formType:
		return mtw.Payload{Kind: mtw.KindBinary, Data: body}, nil
	case len(body) == 0:
		return mtw.Payload{}, nil
	}
	if data, err := jsonText(body); err == nil && len(data) > 0 && (data[0] == '{' || data[0] == '[') && mtw.ValidateJSON(data) == nil {
		return mtw.Payload{Kind: mtw.KindJSON, Data: data}, nil
	}
	if !utf8.Valid(body) {
		return mtw.Payload{}, errors.New("the body is not valid UTF-8; send bytes with Content-Type: application/octet-stream")
	}
	return mtw.Payload{Kind: mtw.KindText, Data: body}, nil
}

// formType is what curl -d sends, whatever the body is.
const formType = "application/x-www-form-urlencoded"

// jsonText strips what an editor puts around a JSON value.
func jsonText(body []byte) (text []byte, err error) {
	if text = body; len(body) > 1 && (body[0] >= utf8.RuneSelf || body[0] == 0 || body[1] == 0) {
		text, err = io.ReadAll(human.NewTextReader(bytes.NewReader(body)))
	}
	return bytes.Trim(text, " \t\r\n"), err
}

// decodeText converts from a declared character set to UTF-8.
func decodeText(body []byte, charset string) ([]byte, error) {
	if charset == "" || strings.EqualFold(charset, "utf-8") || strings.EqualFold(charset, "utf8") {
		return body, nil
	}
	encoding, err := htmlindex.Get(charset)
	if err != nil {
		return nil, fmt.Errorf("unknown charset %.40q", charset)
	}
	text, _, err := transform.Bytes(unicode.BOMOverride(encoding.NewDecoder()), body)
	if err != nil || bytes.ContainsRune(text, utf8.RuneError) {
		return nil, fmt.Errorf("the body is not valid %s; send UTF-8", charset)
	}
	return text, nil
}
