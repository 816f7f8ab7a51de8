package transfer

import (
	"bytes"
	"cmp"
	"encoding/base64"
	"encoding/csv"
	"io"
	"regexp"
	"strconv"
	"strings"
	"unicode"

	"github.com/annal-project/annal/client"
	"github.com/annal-project/annal/internal/human"
	"github.com/annal-project/annal/protocol/mtw"
	"github.com/annal-project/annal/replay"
)

// Spreadsheets take a file that begins with "ID" for another format, so time comes first.
var csvColumns = []string{
	"time", "id", "channel", "seq", "sender", "type", "state", "kind", "content",
	"target_id", originalTime, originalAuthor, "metadata",
}

// CSV writes messages as a table that a spreadsheet opens as text, and runs nothing of.
type CSV struct {
	w        io.Writer
	terminal bool
	row      bytes.Buffer
	encoder  *csv.Writer
}

// NewCSV writes the header. For a terminal, control characters are shown as escapes.
func NewCSV(w io.Writer, terminal bool) (*CSV, error) {
	c := &CSV{w: w, terminal: terminal}
	if c.encoder = csv.NewWriter(&c.row); !terminal {
		c.row.WriteString(byteOrderMark)
	}
	return c, c.writeRow(csvColumns)
}

// Write adds a row.
func (c *CSV) Write(m client.Message) error {
	content := string(m.Payload.Data)
	if m.Payload.Kind == mtw.KindBinary {
		content = base64.StdEncoding.EncodeToString(m.Payload.Data)
	}
	var metadata []byte
	for key, value := range mtw.Members(m.Metadata) {
		if !replay.ServerMetadata(key) {
			metadata = mtw.AppendMember(metadata, key, value)
		}
	}
	author, when := Origin(m)
	cells := []string{
		m.Time.UTC().Format(timeLayout), m.ID, m.Channel, strconv.FormatUint(m.Seq, 10), m.Sender,
		cmp.Or(m.Event, "message"), State(m), strings.ToLower(m.Payload.Kind.String()), content,
		m.TargetID(), when, author, string(metadata),
	}
	for i, cell := range cells {
		if cells[i] = neutralize(cell); c.terminal {
			cells[i] = human.Printable(cells[i])
		}
	}
	return c.writeRow(cells)
}

// writeRow ends the row with CRLF itself, since the encoder's UseCRLF also rewrites the line ends inside cells.
func (c *CSV) writeRow(cells []string) error {
	defer c.row.Reset()
	if err := c.encoder.WriteAll([][]string{cells}); err != nil {
		return err
	}
	c.row.Truncate(c.row.Len() - 1)
	c.row.WriteString("\r\n")
	_, err := c.w.Write(c.row.Bytes())
	return err
}

// formulaAfterSemicolon finds what would be a formula where the list separator is a semicolon. It spares ";-)".
var formulaAfterSemicolon = regexp.MustCompile(`;([\s"]*(?:[=@]|[+-][^)]))`)

// neutralize puts an apostrophe before a cell that could be a formula, even once a spreadsheet has dropped
// what it cannot show. One that begins with an apostrophe gets another, so that a reader can undo it.
func neutralize(cell string) string {
	cell = formulaAfterSemicolon.ReplaceAllString(cell, ";'$1")
	visible := strings.TrimLeftFunc(cell, func(r rune) bool { return unicode.IsSpace(r) || !unicode.IsGraphic(r) })
	if strings.IndexAny(visible, "=+-@＝＋－＠") == 0 || strings.IndexAny(cell, "'\t\r\n") == 0 {
		return "'" + cell
	}
	return cell
}
