package mist

import "encoding/json"

// The types of message. An envelope may have any other too.
const (
	TypeHealthPing    = "health.ping"
	TypeHealthPong    = "health.pong"
	TypeInferRequest  = "infer.request"
	TypeInferResponse = "infer.response"
	TypeEvalRun       = "eval.run"
	TypeEvalResult    = "eval.result"
	TypeTraceSpan     = "trace.span"
	TypeTraceAlert    = "trace.alert"
	TypeDataEntities  = "data.entities"
	TypeDataSchema    = "data.schema"
)

// HealthPing asks for a [HealthPong].
type HealthPing struct {
	From string `json:"from"`
}

// HealthPong answers a [HealthPing].
type HealthPong struct {
	From    string `json:"from"`
	Version string `json:"version"`
	UptimeS int64  `json:"uptime_s"`
}

// InferRequest asks a model. An empty Model, or "auto", leaves the choice to the receiver.
type InferRequest struct {
	Model    string                     `json:"model"`
	Provider string                     `json:"provider,omitempty"`
	Messages []ChatMessage              `json:"messages"`
	Params   map[string]json.RawMessage `json:"params,omitempty"`
	Meta     map[string]string          `json:"meta,omitempty"`
}

// ChatMessage is one turn of a conversation.
type ChatMessage struct {
	Role    string `json:"role"`
	Content string `json:"content"`
}

// InferResponse answers an [InferRequest].
type InferResponse struct {
	Model        string  `json:"model"`
	Provider     string  `json:"provider"`
	Content      string  `json:"content"`
	TokensIn     int64   `json:"tokens_in"`
	TokensOut    int64   `json:"tokens_out"`
	CostUSD      float64 `json:"cost_usd"`
	LatencyMS    int64   `json:"latency_ms"`
	FinishReason string  `json:"finish_reason"`
}

// EvalRun starts an evaluation.
type EvalRun struct {
	Suite    string            `json:"suite"`
	Tasks    []string          `json:"tasks,omitempty"`
	Baseline bool              `json:"baseline"`
	InferURL string            `json:"infer_url,omitempty"`
	Tags     map[string]string `json:"tags,omitempty"`
}

// EvalResult is the outcome of one task.
type EvalResult struct {
	Suite         string  `json:"suite"`
	Task          string  `json:"task"`
	Passed        bool    `json:"passed"`
	Score         float64 `json:"score"`
	BaselineScore float64 `json:"baseline_score"`
	Delta         float64 `json:"delta"`
	DurationMS    int64   `json:"duration_ms"`
	Error         string  `json:"error,omitempty"`
}

// TraceSpan is one timed step of a trace. Status is "ok" or "error".
type TraceSpan struct {
	TraceID   string         `json:"trace_id"`
	SpanID    string         `json:"span_id"`
	ParentID  string         `json:"parent_id,omitempty"`
	Operation string         `json:"operation"`
	StartNS   int64          `json:"start_ns"`
	EndNS     int64          `json:"end_ns"`
	Status    string         `json:"status"`
	Attrs     map[string]any `json:"attrs,omitempty"`
}

// TraceAlert says that a metric passed its threshold. Level is "warning" or "critical".
type TraceAlert struct {
	Level     string  `json:"level"`
	Metric    string  `json:"metric"`
	Value     float64 `json:"value"`
	Threshold float64 `json:"threshold"`
	Message   string  `json:"message"`
}

// DataEntities points to a file of entities. Its Checksum is unrelated to the envelope's.
type DataEntities struct {
	Count    int    `json:"count"`
	Format   string `json:"format"`
	Path     string `json:"path"`
	Schema   string `json:"schema,omitempty"`
	Checksum string `json:"checksum,omitempty"`
}

// DataSchema describes entities.
type DataSchema struct {
	Name   string        `json:"name"`
	Fields []SchemaField `json:"fields"`
}

// SchemaField is one field of a [DataSchema].
type SchemaField struct {
	Name     string `json:"name"`
	Type     string `json:"type"`
	Required bool   `json:"required"`
}
