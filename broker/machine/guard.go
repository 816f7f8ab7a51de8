package machine

import (
	"bytes"
	"fmt"
	"math"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"unicode"

	"github.com/annal-project/annal/protocol/mtw"
)

const (
	maxGuardLen   = 4096
	maxGuardDepth = 32
	// epsilon is how far apart two numbers must be to differ.
	epsilon = 0x1p-52
)

type guard func(ctx *node) bool

// node is a value in a context. Each is decoded at most once, so an event's guards
// cost their own length plus the context's for each level of [Machine.Depth].
type node struct {
	raw     []byte
	members map[string]*node
	decoded bool
	value   any
}

// container stands for a list or an object, which equals no literal.
type container struct{ empty bool }

// at returns nil, a bool, a float64, a string or a container.
func (n *node) at(path []string) any {
	for _, step := range path {
		if n.members == nil {
			n.members = map[string]*node{}
			for key, value := range mtw.Members(n.raw) {
				n.members[string(key)] = &node{raw: value}
			}
		}
		if n = n.members[step]; n == nil {
			return nil
		}
	}
	if !n.decoded {
		n.decoded, n.value = true, decodeValue(n.raw)
	}
	return n.value
}

func decodeValue(raw []byte) any {
	switch raw[0] {
	case 'n':
		return nil
	case 't', 'f':
		return raw[0] == 't'
	case '"':
		text, _ := mtw.String(raw) // it was validated
		return text
	case '{', '[':
		return container{empty: len(bytes.TrimSpace(raw[1:len(raw)-1])) == 0}
	}
	number, _ := strconv.ParseFloat(string(raw), 64) // out of range gives an infinity, which orders rightly
	return number
}

func truthy(value any) bool {
	return value != nil && value != false && value != 0.0 && value != "" && value != container{empty: true}
}

func equal(value, literal any) bool {
	a, isNumber := value.(float64)
	b, wantsNumber := literal.(float64)
	return value == literal || isNumber && wantsNumber && math.Abs(a-b) < epsilon
}

var (
	pathToken   = regexp.MustCompile(`^ctx\.[\pL\pN_.]+`)
	numberToken = regexp.MustCompile(`^-?(\d+\.?\d*|\.\d+)`)
	stringToken = regexp.MustCompile(`^(?s)"(\\.|[^"\\])*"`)
)

// orderings has each operator before any that begins it.
var orderings = []struct {
	operator string
	holds    func(a, b float64) bool
}{
	{">=", func(a, b float64) bool { return a >= b }},
	{"<=", func(a, b float64) bool { return a <= b }},
	{">", func(a, b float64) bool { return a > b }},
	{"<", func(a, b float64) bool { return a < b }},
}

// parser keeps its first fault. What it returns after one is never run.
type parser struct {
	text, rest string
	steps      int // of the longest path
	err        error
}

func parseGuard(text string) (g guard, steps int, err error) {
	if len(text) > maxGuardLen {
		return nil, 0, fmt.Errorf("the guard is longer than %d bytes", maxGuardLen)
	}
	p := &parser{text: text, rest: text}
	g = p.or(0)
	if p.skipSpace(); p.rest != "" {
		p.expected("&&, || or the end")
	}
	return g, p.steps, p.err
}

func (p *parser) expected(what string) {
	if p.err == nil {
		p.err = fmt.Errorf("guard: expected %s at byte %d", what, len(p.text)-len(p.rest))
	}
	p.rest = ""
}

func (p *parser) skipSpace() { p.rest = strings.TrimLeftFunc(p.rest, unicode.IsSpace) }

func (p *parser) take(token string) (found bool) {
	p.skipSpace()
	p.rest, found = strings.CutPrefix(p.rest, token)
	return found
}

func (p *parser) match(token *regexp.Regexp, what string) string {
	p.skipSpace()
	text := token.FindString(p.rest)
	if p.rest = p.rest[len(text):]; text == "" {
		p.expected(what)
	}
	return text
}

func (p *parser) or(depth int) guard  { return p.chain("||", true, p.and, depth) }
func (p *parser) and(depth int) guard { return p.chain("&&", false, p.unary, depth) }

// chain parses operands, any one of which settles the outcome by being decisive.
func (p *parser) chain(operator string, decisive bool, operand func(int) guard, depth int) guard {
	operands := []guard{operand(depth)}
	for p.take(operator) {
		operands = append(operands, operand(depth))
	}
	if len(operands) == 1 {
		return operands[0]
	}
	return func(ctx *node) bool {
		return slices.ContainsFunc(operands, func(g guard) bool { return g(ctx) == decisive }) == decisive
	}
}

func (p *parser) unary(depth int) guard {
	switch {
	case depth > maxGuardDepth:
		p.expected(fmt.Sprintf("at most %d levels of nesting", maxGuardDepth))
		return nil
	case p.take("!"):
		inner := p.unary(depth + 1)
		return func(ctx *node) bool { return !inner(ctx) }
	case p.take("("):
		inner := p.or(depth + 1)
		if !p.take(")") {
			p.expected(")")
		}
		return inner
	}
	return p.test()
}

func (p *parser) test() guard {
	path := strings.Split(p.match(pathToken, "a path such as ctx.total"), ".")[1:]
	p.steps = max(p.steps, len(path))
	if same := p.take("=="); same || p.take("!=") {
		literal := p.literal()
		return func(ctx *node) bool { return equal(ctx.at(path), literal) == same }
	}
	for _, ordering := range orderings {
		if p.take(ordering.operator) {
			bound := p.number("a number")
			return func(ctx *node) bool {
				value, isNumber := ctx.at(path).(float64)
				return isNumber && ordering.holds(value, bound)
			}
		}
	}
	return func(ctx *node) bool { return truthy(ctx.at(path)) }
}

func (p *parser) literal() any {
	switch {
	case p.take("true"):
		return true
	case p.take("false"):
		return false
	case p.take("null"):
		return nil
	case strings.HasPrefix(p.rest, `"`): // nothing in it is unescaped
		return strings.TrimSuffix(strings.TrimPrefix(p.match(stringToken, "a closed string"), `"`), `"`)
	}
	return p.number("true, false, null, a string or a number")
}

func (p *parser) number(what string) float64 {
	number, _ := strconv.ParseFloat(p.match(numberToken, what), 64) // match reports a fault
	return number
}
