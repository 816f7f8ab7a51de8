# Served as JSON, with anchors and merges expanded. The tests compare it with the routes
# and with real answers, and fail on a field that is sent but not described here.
openapi: 3.1.0
info:
  title: Annal
  version: "1"
  summary: A messaging server that keeps every message in a durable log
  description: >-
    A write is answered only once it is on disk. Without configured credentials the server is in open mode: it needs
    none, and `user=NAME` on any route sets the name to act under. Under `/v1` an unknown query parameter is an error.
    Later versions may add fields to any answer, and reasons to errors.
  license: {name: Apache License 2.0, identifier: Apache-2.0}
servers:
  - url: /
security: [{bearer: []}, {apiKey: []}, {queryToken: []}, {queryKey: []}]
tags:
  - {name: Channels, description: "Messages, history and read markers"}
  - {name: Runs, description: Tasks for agents and requests for responders}
  - {name: Machines, description: "State machines, which are written through RCP"}
  - {name: Administration, description: For admins only}
  - {name: Server, description: "Probes, identity, the console and this description"}
  - {name: WebSocket, description: Handshakes; the messages that follow are not described here}
  - {name: MIST, description: The envelopes of mist-go}
  - {name: MDP, description: "The Model Drive Protocol, also served on a port of its own"}
  - {name: MCP, description: The Model Context Protocol}

components:
  securitySchemes:
    bearer: {type: http, scheme: bearer, description: A JWT or an API key}
    apiKey: {type: apiKey, in: header, name: X-API-Key}
    queryToken: {type: apiKey, in: query, name: token, description: "For clients that cannot set a header. Proxies log URLs, so use a short-lived token"}
    queryKey: {type: apiKey, in: query, name: api_key, description: Another name for `token`}
    mdpCookie: {type: apiKey, in: cookie, name: mdp_auth, description: From `POST /mdp/auth`}
    mdpSession: {type: apiKey, in: header, name: X-MDP-Session-ID, description: From `POST /mdp/http-loop/connect`}
    mdpSessionInQuery: {type: apiKey, in: query, name: sessionId, description: The same as `X-MDP-Session-ID`}

  schemas:
    ULID: {type: string, pattern: "^[0-7][0-9A-HJKMNP-TV-Za-hjkmnp-tv-z]{25}$", description: A record's id. Ids rise in the order of the log}
    Millis: {type: integer, format: int64, description: Unix milliseconds}
    Time: {type: string, description: "RFC 3339, a date, Unix milliseconds or an age such as `2h`; `0` is the start"}
    Empty: {type: object, maxProperties: 0}
    Problem:
      type: object
      description: An error, as RFC 9457 lays it out
      required: [type, title, status, reason, detail]
      properties:
        type: &text {type: string}
        title: *text
        status: &status {type: integer, minimum: 400, maximum: 599}
        reason: &reason
          type: string
          description: The cause, for programs. The set is open; treat one that you do not know by its status
          examples: [bad_request, bad_cursor, unauthorized, token_expired, forbidden, not_found, key_reused, seq_conflict, too_large, limit, unavailable]
        detail: {type: string, description: "The cause, for people"}
    Payload:
      oneOf:
        - {title: None, type: object, required: [kind], properties: {kind: {const: None}}}
        - {title: Text, type: object, required: [kind, data], properties: {kind: {const: Text}, data: *text}}
        - {title: Json, type: object, required: [kind, data], properties: {kind: {const: Json}, data: {description: "Any JSON value, kept byte for byte"}}}
        - {title: Binary, type: object, required: [kind, data], properties: {kind: {const: Binary}, data: {type: string, contentEncoding: base64}}}
    Message:
      type: object
      description: The envelope that a WebSocket subscriber gets too
      required: [id, type, payload, metadata, timestamp]
      properties:
        id: &ulid {$ref: "#/components/schemas/ULID"}
        type: {type: string, examples: [publish, event, agent_task, agent_chunk, agent_tool_call, agent_tool_result, agent_complete, error]}
        channel: *text
        ref_id: {type: string, description: The run that this record belongs to}
        payload: &payload {$ref: "#/components/schemas/Payload"}
        timestamp: &millis {$ref: "#/components/schemas/Millis"}
        metadata:
          type: object
          description: The publisher's own members, and these, which it cannot forge
          additionalProperties: true
          required: [seq, sender, client_id]
          properties:
            seq: &count {type: integer, format: int64, minimum: 0}
            sender: *text
            client_id: *text
            change: {type: string, enum: [edit, delete], description: Set on a record that changes the message `target_id`}
            target_id: *ulid
            target_seq: *count
            edit_id: *ulid
            edited_at: *millis
            deleted: &flag {type: boolean}
            erased: *flag
    MessagePage:
      type: object
      required: [messages, has_more]
      properties: &messagePage
        messages: {type: array, description: Oldest first, items: &message {$ref: "#/components/schemas/Message"}}
        has_more: *flag
        gap:
          type: object
          description: Present if part of the range has expired
          required: [first_seq, cursor]
          properties: {first_seq: *count, cursor: *ulid}
    Receipt:
      type: object
      required: [id, seq, duplicate]
      properties:
        id: {description: Empty if a duplicate's original is no longer known, oneOf: [*ulid, {const: ""}]}
        seq: *count
        duplicate: *flag
    Batch:
      type: object
      required: [messages]
      properties:
        idempotency_key: *text
        messages:
          type: array
          minItems: 1
          maxItems: 1000
          items:
            type: object
            additionalProperties: false
            required: [channel]
            properties:
              channel: *text
              payload: *payload
              metadata: &object {type: object}
              id: {type: string, description: Delivered as `client_id`}
              expected_seq: {<<: *count, description: It counts the batch's earlier messages}
    Receipts:
      type: object
      required: [receipts]
      properties:
        receipts: {type: array, items: &receipt {$ref: "#/components/schemas/Receipt"}}
    Erased:
      type: object
      required: [id, records]
      properties: {id: *ulid, records: *count}
    ChannelPage:
      type: object
      required: [channels, has_more]
      properties:
        has_more: *flag
        channels:
          type: array
          items:
            type: object
            required: [name, first_seq, seq, last_id, bytes, members]
            properties: {name: *text, first_seq: *count, seq: *count, last_id: *ulid, bytes: *count, members: *count}
    Presence:
      type: object
      required: [members]
      properties:
        members: {type: array, items: {type: object, properties: {conn_id: *text, user_id: *text}}}
    Unread:
      type: object
      required: [channel, read_seq, unread]
      properties: &unread {channel: *text, read_id: *ulid, read_seq: *count, unread: *count}
    InboxPage:
      type: object
      required: [channels, has_more]
      properties:
        has_more: *flag
        channels:
          type: array
          items: {type: object, required: [channel, read_seq, unread], properties: {<<: *unread, last_message: *message}}

    Record:
      type: object
      description: An entry of the audit trail
      required: [id, position, timestamp, kind, door, principal, payload]
      properties:
        id: *ulid
        position: *count
        timestamp: *millis
        kind: *text
        door: *text
        principal: *text
        source: {type: string, description: Its connection or producer}
        channel: *text
        seq: *count
        client_id: *text
        payload: *payload
        metadata: *object
        args: {type: object, description: "The fields of its kind, such as an edit's target"}
        erased: *flag
    LogPage:
      type: object
      required: [records, has_more, next]
      properties:
        has_more: *flag
        next: {<<: *ulid, description: "Pass it as `after`, or as `before` when paging back"}
        records: {type: array, items: &record {$ref: "#/components/schemas/Record"}}
    Verdict:
      oneOf:
        - title: Whole
          type: object
          required: [ok, records, erased, expired, segments, head, last_id]
          properties: {ok: {const: true}, records: *count, erased: *count, expired: *count, segments: *count, head: *text, last_id: *ulid}
        - {title: Damaged, type: object, required: [ok, fault], properties: {ok: {const: false}, fault: *text}}
    Cluster:
      type: object
      required: [node, ready, applied, head, peers]
      properties:
        node: *text
        ready: *flag
        applied: *count
        head: *text
        peers:
          type: array
          items: {type: object, required: [node, head, heard_at], properties: {node: *text, head: *text, heard_at: {type: string, format: date-time}}}
    Principal:
      type: object
      required: [id, admin, publish, subscribe, serve]
      properties: {id: *text, admin: *flag, publish: &texts {type: array, items: *text}, subscribe: *texts, serve: *texts, expires_at: *millis}
    ConnectionPage:
      type: object
      required: [connections, total, has_more]
      properties:
        total: *count
        has_more: *flag
        connections:
          type: array
          items:
            type: object
            required: [id, principal, door, connected_at, subscriptions, channels, serves]
            properties:
              id: {type: string, description: The `source` of its records}
              principal: *text
              door: *text
              address: *text
              user_agent: *text
              connected_at: *millis
              subscriptions: *count
              channels: {<<: *texts, description: The first 20 of its subscriptions}
              serves: *texts
    Stats:
      type: object
      required: [timestamp, started_at, position, index_backlog, connections, subscriptions, reader_lag, segments, log_bytes, disk_free_bytes, disk_bytes, fsync]
      properties:
        timestamp: *millis
        started_at: *millis
        failure: {type: string, description: "Why writes are refused, if they are"}
        position: *count
        index_backlog: *count
        connections: *count
        subscriptions: *count
        reader_lag: *count
        segments: *count
        log_bytes: *count
        disk_free_bytes: *count
        disk_bytes: {<<: *count, description: 0 where it is not known}
        fsync:
          type: object
          description: A cumulative histogram since the start, in seconds
          required: [count, sum, buckets]
          properties:
            count: *count
            sum: {type: number}
            buckets: {type: array, items: {type: object, required: [le, count], properties: {le: {type: number}, count: *count}}}

    Task:
      type: object
      additionalProperties: false
      oneOf: [{required: [input]}, {required: [payload]}, {required: [text]}]
      properties:
        agent: {type: string, description: "Without it, this is a request to the responder of `channel`"}
        channel: {type: string, description: "With `agent`, the chat that gets the answer as a message"}
        input: {description: Text or any JSON}
        text: {description: Another name for `input`}
        payload: *payload
        metadata: *object
        parent: *ulid
        timeout: {type: [integer, string], description: "Milliseconds, or a duration such as `30s`"}
        idempotency_key: *text
    RunState: {type: string, enum: [queued, running, completed, failed, cancelled, interrupted]}
    Run:
      type: object
      required: [id, state, requester, created_at, outputs, tool_calls, input_tokens, output_tokens]
      properties: &runFields
        id: *ulid
        agent: {type: string, description: Set for an agent's run}
        channel: {type: string, description: Set for a request}
        state: &runState {$ref: "#/components/schemas/RunState"}
        reason: {type: string, description: Why the server ended it}
        requester: *text
        worker: *text
        attempt: *count
        parent: *ulid
        chat: *text
        message_id: {<<: *ulid, description: Its message in `chat`}
        created_at: *millis
        started_at: *millis
        ended_at: *millis
        first_chunk_ms: *count
        outputs: *count
        tool_calls: *count
        tools: *texts
        input_tokens: *count
        output_tokens: *count
        text: {type: string, description: "The answer so far, cut at 1 MiB"}
        truncated: *flag
        cursor: {<<: *ulid, description: The events after it are exactly what follows `text`}
        pending_tools:
          type: array
          items: {type: object, additionalProperties: true, required: [id, name], properties: {id: *text, name: *text, params: {}, arguments: {}}}
        result: {<<: *payload, description: A final payload that is not text}
        error: {description: Why it did not complete}
        erased: *flag
    StartedRun:
      type: object
      required: [id, run, duplicate]
      properties: {<<: *runFields, run: {<<: *ulid, description: The same as `id`}, duplicate: *flag}
    RunPage:
      type: object
      required: [runs, has_more]
      properties:
        runs: {type: array, description: "Newest first, and without their content", items: &run {$ref: "#/components/schemas/Run"}}
        has_more: *flag
        next: {<<: *ulid, description: Pass it as `before`}
    Timeline:
      type: object
      required: [run, messages, has_more]
      properties: {<<: *messagePage, run: *run}
    ToolResult:
      type: object
      description: "`tool_call_id`, `result` and `is_error` are other names for these members"
      additionalProperties: true
      anyOf: [{required: [toolCallId]}, {required: [tool_call_id]}]
      properties: {toolCallId: *text, content: {}, isError: *flag}

    Machines:
      type: object
      required: [machines]
      properties:
        machines:
          type: array
          items: {type: object, required: [machine, versions], properties: {machine: *text, versions: {type: array, items: *count}}}
    Machine:
      type: object
      required: [machine, version, checksum, definition]
      properties: {machine: *text, version: *count, checksum: *text, definition: {type: object, description: As it was given to `PUT_MACHINE`}}
    Instance:
      type: object
      required: [id, machine, version, state, ctx, last_wal_offset]
      properties:
        <<: &instance {id: *text, machine: *text, version: *count, state: *text, last_wal_offset: *count}
        ctx: *object
        last_event_id: *text
    InstancePage:
      type: object
      required: [instances, total, has_more]
      properties:
        total: *count
        has_more: *flag
        instances:
          type: array
          items:
            type: object
            required: [id, machine, version, state, created_at, updated_at, last_wal_offset]
            properties: {<<: *instance, created_at: *count, updated_at: *count}
    InstanceHistory:
      type: object
      required: [steps, has_more]
      properties:
        has_more: *flag
        next: {<<: *ulid, description: Pass it as `before`}
        steps:
          type: array
          description: Oldest first
          items:
            type: object
            required: [id, timestamp, principal, entry]
            properties: {id: *ulid, timestamp: *millis, principal: *text, entry: {type: object, description: As in RCP's `WAL_READ`}}

    MISTEnvelope:
      type: object
      additionalProperties: true
      required: [version, id, source, type]
      properties:
        version: {type: string, examples: ["1"]}
        id: *text
        source: *text
        type: {type: string, examples: [health.ping, infer.request, trace.span]}
        timestamp_ns: &nanos {type: integer, format: int64}
        payload: {}
        checksum: {<<: *count, description: CRC-32 of the payload's bytes}
    MISTTrace:
      type: object
      required: [trace_id, spans]
      properties:
        trace_id: *text
        spans:
          type: array
          items:
            type: object
            additionalProperties: true
            required: [trace_id]
            properties: {trace_id: *text, span_id: *text, parent_id: *text, operation: *text, start_ns: *nanos, end_ns: *nanos, status: *text, attrs: *object}
    MISTImport:
      type: object
      required: [lines]
      properties:
        lines:
          type: array
          description: One for each line, up to the first that is refused
          items:
            type: object
            properties:
              id: *ulid
              duplicate: *flag
              error: {type: object, required: [code, reason, message], properties: {code: *status, reason: *reason, message: *text}}

    MDPAuth:
      type: object
      properties: {scheme: *text, token: *text, headers: &textMap {type: object, additionalProperties: *text}, metadata: *object}
    MDPCatalog:
      type: array
      maxItems: 1000
      items:
        type: object
        additionalProperties: true
        required: [type, path]
        properties:
          type: {type: string, enum: [endpoint, skill, prompt]}
          path: *text
          method: *text
          description: *text
          contentType: *text
          inputSchema: *object
          outputSchema: *object
    MDPClient:
      type: object
      required: [id, paths]
      properties:
        id: *text
        name: *text
        description: *text
        version: *text
        platform: *text
        metadata: *object
        paths: &catalog {$ref: "#/components/schemas/MDPCatalog"}
    MDPClientPage:
      type: object
      required: [clients, has_more]
      properties:
        has_more: *flag
        clients:
          type: array
          items:
            type: object
            required: [client, mode, secure, connected_at, last_seen_at]
            properties:
              client: &mdpClient {$ref: "#/components/schemas/MDPClient"}
              mode: {type: string, enum: [ws, http-loop]}
              secure: *flag
              connected_at: *millis
              last_seen_at: *millis
    MDPMessage:
      type: object
      required: [message]
      properties:
        message:
          type: object
          required: [type]
          properties:
            type: {type: string, enum: [registerClient, updateClientCatalog, unregisterClient, callClient, callClientResult, ping, pong]}
            client: *mdpClient
            auth: &mdpAuth {$ref: "#/components/schemas/MDPAuth"}
            clientId: *text
            requestId: *text
            paths: *catalog
            method: *text
            path: *text
            params: *textMap
            query: *object
            body: {}
            headers: *textMap
            ok: *flag
            data: {}
            error: {type: object, properties: {code: *text, message: *text, details: {}}}
            timestamp: {type: number}
    MDPMeta:
      type: object
      required: [protocol, protocolVersion, supportedProtocolRanges, serverId, endpoints, features, cluster]
      properties:
        protocol: {const: mdp}
        protocolVersion: *text
        supportedProtocolRanges: *texts
        serverId: *text
        endpoints: *textMap
        features: {type: object, additionalProperties: *flag}
        cluster: {type: object, description: "A cluster of one, which upstream's servers leave alone"}
    JSONRPC:
      type: object
      required: [jsonrpc]
      properties:
        jsonrpc: {const: "2.0"}
        id: {type: [string, integer, "null"]}
        method: {type: string, examples: [initialize, tools/list, tools/call]}
        params: *object
        result: *object
        error: {type: object, required: [code, message], properties: {code: {type: integer}, message: *text, data: {}}}

  parameters:
    name: {name: name, in: path, required: true, schema: *text, description: "A channel's name, percent-encoded", example: chat.general}
    id: {name: id, in: path, required: true, schema: *ulid}
    principal: {name: principal, in: path, required: true, schema: *text}
    after: {name: after, in: query, schema: *ulid, description: Start after this record}
    before: {name: before, in: query, schema: *ulid, description: End before this record}
    since: {name: since, in: query, schema: &time {$ref: "#/components/schemas/Time"}, description: Start at this time}
    limit: {name: limit, in: query, schema: {type: integer, minimum: 1, maximum: 1000, default: 100}}
    pattern: {name: pattern, in: query, schema: *text, description: "`chat.*` matches everything below `chat.`, at any depth"}
    afterName: {name: after, in: query, schema: *text, description: The last name of the page before}
    expectedSeq: {name: expected_seq, in: query, schema: *count, description: "Refuse with 409 unless this is the `seq` of the channel's last record, or 0 for none"}
    confirmErase: {name: erase, in: query, required: true, schema: {type: boolean, const: true}, description: Erasure cannot be undone}
    idempotencyKey: {name: Idempotency-Key, in: header, schema: *text, description: A repeat within 24 hours stores nothing and gets the first receipt}
    lastEventID: {name: Last-Event-ID, in: header, schema: *ulid, description: "Resume after this event, whatever the query says"}
    clientKey: {name: client_key, in: query, schema: *text, description: Names the client across its reconnects}

  requestBodies:
    Payload:
      description: >-
        The payload, of at most `limits.max_message_size`. With no type, or the form type that `curl -d` sends, it is
        Json if it is an object or array, None if it is empty, and otherwise Text.
      content:
        application/json: {schema: {description: "Json, as is any `+json` type"}}
        text/plain: {schema: {type: string, description: "Text, as is any `text/*` type"}}
        application/octet-stream: {schema: {description: "Binary, as is any other type"}}

  responses:
    Problem:
      description: A refusal or failure
      content: &problemContent {application/problem+json: {schema: {$ref: "#/components/schemas/Problem"}}}
    BadRequest: {description: "A parameter or the body is not valid; `detail` names the fault", content: *problemContent}
    Unauthorized:
      description: Credentials are missing, not valid, expired or revoked
      headers: {WWW-Authenticate: {required: true, schema: *text}}
      content: *problemContent
    Forbidden: {description: "The principal lacks the right, or the page's origin is not allowed", content: *problemContent}
    NotFound: {description: There is no such thing, content: *problemContent}
    Conflict: {description: "The request does not fit what is stored, such as a reused key or a wrong `expected_seq`", content: *problemContent}
    TooLarge: {description: Over a size limit, content: *problemContent}
    Limit:
      description: Over a count or rate limit
      headers: {Retry-After: {required: true, schema: {type: integer}}}
      content: *problemContent
    Unavailable:
      description: The server cannot serve this now. A write may have taken effect; repeat it with the same `Idempotency-Key`
      content: *problemContent
    MISTError:
      description: Plain text, unless `Accept` names `application/problem+json`
      content: {<<: *problemContent, text/plain: {schema: *text}}
    MDPError:
      description: A refusal or failure; 404 if the session is unknown or has ended
      content:
        <<: *problemContent
        application/json: {schema: {type: object, required: [error, reason], properties: {error: *text, reason: *reason}}}
    Done: {description: Done, content: {application/json: {schema: {$ref: "#/components/schemas/Empty"}}}}
    Stored: {description: Stored, content: {application/json: {schema: *receipt}}}
    Duplicate: {description: "A repeat, with the first receipt", content: {application/json: {schema: *receipt}}}
    Erased: {description: The bytes have left the data folder, content: {application/json: {schema: &erased {$ref: "#/components/schemas/Erased"}}}}
    Unread: {description: The marker, content: {application/json: {schema: {$ref: "#/components/schemas/Unread"}}}}
    Run: {description: The run, content: {application/json: {schema: *run}}}
    Events:
      description: >-
        Server-sent events. Each message is an unnamed event, whose `id` is its ULID and whose data is a `Message`.
        `gap` and `reset` events are notices, and an `error` event ends the stream.
      content: {text/event-stream: {schema: *text}}

paths:
  /v1/channels:
    get:
      operationId: listChannels
      tags: [Channels]
      summary: List the channels that may be read, in name order
      parameters: &byName
        - {$ref: "#/components/parameters/pattern"}
        - {$ref: "#/components/parameters/afterName"}
        - &limit {$ref: "#/components/parameters/limit"}
      responses:
        <<: &errors
          "400": {$ref: "#/components/responses/BadRequest"}
          "401": {$ref: "#/components/responses/Unauthorized"}
          "403": {$ref: "#/components/responses/Forbidden"}
          "429": {$ref: "#/components/responses/Limit"}
          "503": &unavailable {$ref: "#/components/responses/Unavailable"}
          default: &problem {$ref: "#/components/responses/Problem"}
        "200": {description: A page, content: {application/json: {schema: {$ref: "#/components/schemas/ChannelPage"}}}}
  /v1/channels/{name}:
    parameters: [&name {$ref: "#/components/parameters/name"}]
    delete:
      operationId: eraseChannel
      tags: [Administration]
      summary: Erase every message of a channel so far
      parameters: [&confirmErase {$ref: "#/components/parameters/confirmErase"}]
      responses: {<<: *errors, "200": &wasErased {$ref: "#/components/responses/Erased"}}
  /v1/channels/{name}/messages:
    parameters: [*name]
    post:
      operationId: publish
      tags: [Channels]
      summary: Publish a message
      parameters: &conditional
        - &expectedSeq {$ref: "#/components/parameters/expectedSeq"}
        - &key {$ref: "#/components/parameters/idempotencyKey"}
      requestBody: &payloadBody {$ref: "#/components/requestBodies/Payload"}
      responses: &storing
        <<: &writeErrors
          <<: *errors
          "409": &conflict {$ref: "#/components/responses/Conflict"}
          "413": {$ref: "#/components/responses/TooLarge"}
        "200": {$ref: "#/components/responses/Duplicate"}
        "201": &stored {$ref: "#/components/responses/Stored"}
    get:
      operationId: readHistory
      tags: [Channels]
      summary: Read a page of history
      description: >-
        With `after` or `since` the page is the messages just after it, and `has_more` means newer ones. Otherwise it is
        the newest, or those just before `before`, and `has_more` means older ones. A page also ends at about 8 MiB.
      parameters:
        - &after {$ref: "#/components/parameters/after"}
        - &before {$ref: "#/components/parameters/before"}
        - &since {$ref: "#/components/parameters/since"}
        - *limit
        - {name: changes, in: query, schema: *flag, description: Include the edits and deletions themselves}
      responses:
        <<: *errors
        "200": {description: A page, content: {application/json: {schema: {$ref: "#/components/schemas/MessagePage"}}}}
        "409": *conflict
  /v1/channels/{name}/messages/{id}:
    parameters: [*name, &id {$ref: "#/components/parameters/id"}]
    patch:
      operationId: editMessage
      tags: [Channels]
      summary: Replace a message's payload, as its author or an admin
      parameters: *conditional
      requestBody: *payloadBody
      responses: {<<: *writeErrors, "200": *stored, "404": &notFound {$ref: "#/components/responses/NotFound"}}
    delete:
      operationId: deleteMessage
      tags: [Channels]
      summary: Withhold or erase a message, as its author or an admin
      parameters:
        - *expectedSeq
        - *key
        - {name: erase, in: query, schema: *flag, description: Remove it and its edits from the disk too}
      responses:
        <<: &lookupErrors {<<: *errors, "404": *notFound}
        "200": {description: "The deletion's receipt, or the erasure's report", content: {application/json: {schema: {oneOf: [*receipt, *erased]}}}}
        "409": *conflict
  /v1/channels/{name}/messages/{id}/versions:
    parameters: [*name, *id]
    get:
      operationId: listVersions
      tags: [Administration]
      summary: Show a message as it was first stored, then each edit and its deletion
      parameters: [*after, *limit]
      responses: {<<: *lookupErrors, "200": &logPage {description: A page, content: {application/json: {schema: {$ref: "#/components/schemas/LogPage"}}}}}
  /v1/channels/{name}/events:
    parameters: [*name]
    get:
      operationId: streamChannel
      tags: [Channels]
      summary: Follow a channel or pattern
      description: Give at most one of `history`, `after` and `since`. With none, only new messages come.
      parameters:
        - {name: history, in: query, schema: *count, description: Start with the last so many messages}
        - *after
        - *since
        - &lastEventID {$ref: "#/components/parameters/lastEventID"}
      responses: &streaming
        <<: *lookupErrors
        "200": {$ref: "#/components/responses/Events"}
        "204": {description: "It is a run that has ended, and nothing follows the cursor"}
  /v1/channels/{name}/presence:
    parameters: [*name]
    get:
      operationId: listMembers
      tags: [Channels]
      summary: List who is subscribed
      responses: {<<: *errors, "200": {description: The members, content: {application/json: {schema: {$ref: "#/components/schemas/Presence"}}}}}
  /v1/channels/{name}/read:
    parameters: [*name]
    get:
      operationId: getUnread
      tags: [Channels]
      summary: Show the read marker and the unread count
      responses: {<<: *errors, "200": &marker {$ref: "#/components/responses/Unread"}}
    put:
      operationId: markRead
      tags: [Channels]
      summary: Move the read marker forward
      parameters: [{name: id, in: query, schema: *ulid, description: The last message read; by default the newest}]
      responses: {<<: *lookupErrors, "200": *marker}
    delete:
      operationId: forgetMarker
      tags: [Channels]
      summary: Forget the read marker, which takes the channel out of the inbox
      responses: &done {<<: *errors, "200": {$ref: "#/components/responses/Done"}}
  /v1/inbox:
    get:
      operationId: listInbox
      tags: [Channels]
      summary: List the principal's channels with their unread counts, in name order
      parameters: *byName
      responses: {<<: *errors, "200": {description: A page, content: {application/json: {schema: {$ref: "#/components/schemas/InboxPage"}}}}}
  /v1/batch:
    post:
      operationId: publishBatch
      tags: [Channels]
      summary: Store messages together or not at all
      parameters: [*key]
      requestBody: {required: true, content: {application/json: {schema: {$ref: "#/components/schemas/Batch"}}}}
      responses:
        <<: *writeErrors
        "200": {description: "A repeat, with the first receipts", content: &receipts {application/json: {schema: {$ref: "#/components/schemas/Receipts"}}}}
        "201": {description: Stored, content: *receipts}

  /v1/runs:
    post:
      operationId: startRun
      tags: [Runs]
      summary: Start a run
      parameters: [*key]
      requestBody: {required: true, content: {application/json: {schema: {$ref: "#/components/schemas/Task"}}}}
      responses:
        <<: *writeErrors
        "201": &started
          description: Started
          headers: {Location: {required: true, schema: *text}}
          content: {application/json: {schema: {$ref: "#/components/schemas/StartedRun"}}}
        "200": {<<: *started, description: "A repeat, with the first run"}
    get:
      operationId: listRuns
      tags: [Runs]
      summary: List runs
      parameters:
        - {name: agent, in: query, schema: *text}
        - {name: principal, in: query, schema: *text}
        - {name: state, in: query, schema: *runState}
        - {name: tool, in: query, schema: *text, description: A tool that the run has called}
        - {name: channel, in: query, schema: *text}
        - {name: parent, in: query, schema: *ulid}
        - {name: until, in: query, schema: *time}
        - *since
        - *before
        - *limit
      responses: {<<: *errors, "200": {description: A page, content: {application/json: {schema: {$ref: "#/components/schemas/RunPage"}}}}}
  /v1/runs/{id}:
    parameters: [*id]
    get:
      operationId: getRun
      tags: [Runs]
      summary: Show a run, with its answer so far
      responses: &showingRun {<<: *lookupErrors, "200": {$ref: "#/components/responses/Run"}}
    delete:
      operationId: eraseRun
      tags: [Runs]
      summary: Cancel a run and erase its content, as its requester or an admin
      parameters: [*confirmErase]
      responses: {<<: *lookupErrors, "200": *wasErased}
  /v1/runs/{id}/cancel:
    parameters: [*id]
    post: {operationId: cancelRun, tags: [Runs], summary: "Cancel a run, unless it has ended", responses: *showingRun}
  /v1/runs/{id}/results:
    parameters: [*id]
    post:
      operationId: answerTool
      tags: [Runs]
      summary: Answer a tool call
      parameters: [*key]
      requestBody: {required: true, content: {application/json: {schema: {$ref: "#/components/schemas/ToolResult"}}}}
      responses: {<<: *storing, "404": *notFound}
  /v1/runs/{id}/events:
    parameters: [*id]
    get: {operationId: streamRun, tags: [Runs], summary: Follow a run until it ends, parameters: [*after, *lastEventID], responses: *streaming}
  /v1/runs/{id}/timeline:
    parameters: [*id]
    get:
      operationId: getTimeline
      tags: [Runs]
      summary: Show a run with a page of its records
      parameters: [*after, {name: limit, in: query, schema: {type: integer, minimum: 1, maximum: 1000, default: 1000}}]
      responses: {<<: *lookupErrors, "200": {description: A page, content: {application/json: {schema: {$ref: "#/components/schemas/Timeline"}}}}}
  /v1/runs/{id}/export:
    parameters: [*id]
    get:
      operationId: exportRun
      tags: [Runs]
      summary: Download a run
      responses: {<<: *lookupErrors, "200": {description: "A `Run`, then a `Message` on each line", content: &lines {application/x-ndjson: {schema: *text}}}}

  /v1/machines:
    get:
      operationId: listMachines
      tags: [Machines]
      summary: List the machines
      responses: {<<: *errors, "200": {description: The machines, content: {application/json: {schema: {$ref: "#/components/schemas/Machines"}}}}}
  /v1/machines/{machine}/{version}:
    get:
      operationId: getMachine
      tags: [Machines]
      summary: Show a machine's definition
      parameters: &machine
        - {name: machine, in: path, required: true, schema: *text}
        - {name: version, in: path, required: true, schema: {<<: *count, maximum: 4294967295}}
      responses: {<<: *lookupErrors, "200": {description: The machine, content: {application/json: {schema: {$ref: "#/components/schemas/Machine"}}}}}
  /v1/machines/{machine}/{version}/states:
    get:
      operationId: countStates
      tags: [Machines]
      summary: Count a machine's instances in each state that has any
      parameters: *machine
      responses:
        <<: *lookupErrors
        "200":
          description: The counts
          content: {application/json: {schema: {type: object, required: [states], properties: {states: {type: object, additionalProperties: *count}}}}}
  /v1/instances:
    get:
      operationId: listInstances
      tags: [Machines]
      summary: List instances
      parameters:
        - {name: machine, in: query, schema: *text}
        - {name: version, in: query, schema: *count}
        - {name: state, in: query, schema: *text}
        - &offset {name: offset, in: query, schema: *count}
        - *limit
      responses: {<<: *errors, "200": {description: A page, content: {application/json: {schema: {$ref: "#/components/schemas/InstancePage"}}}}}
  /v1/instances/{id}:
    get:
      operationId: getInstance
      tags: [Machines]
      summary: Show an instance, with its context
      parameters: [&textID {name: id, in: path, required: true, schema: *text}]
      responses: {<<: *lookupErrors, "200": {description: The instance, content: {application/json: {schema: {$ref: "#/components/schemas/Instance"}}}}}
  /v1/instances/{id}/history:
    get:
      operationId: getInstanceHistory
      tags: [Machines]
      summary: Show an instance's latest changes
      description: A request examines a bounded stretch of the log, so a page may be empty while `has_more` is true.
      parameters: [*textID, *before, *limit]
      responses: {<<: *lookupErrors, "200": {description: A page, content: {application/json: {schema: {$ref: "#/components/schemas/InstanceHistory"}}}}}

  /v1/log:
    get:
      operationId: readLog
      tags: [Administration]
      summary: Read the audit trail
      description: A request examines a bounded stretch of the log, so a filtered page may be empty while `has_more` is true.
      parameters:
        - *after
        - *before
        - *since
        - *limit
        - {name: channel, in: query, schema: *text, description: A name or pattern}
        - {name: principal, in: query, schema: *text}
        - {name: door, in: query, schema: *text}
        - {name: kind, in: query, schema: *text}
        - {name: except, in: query, schema: *text, description: "Kinds to leave out, separated by commas"}
      responses: {<<: *errors, "200": *logPage}
  /v1/log/{id}:
    get:
      operationId: getRecord
      tags: [Administration]
      summary: Show one record
      parameters: [*id]
      responses: {<<: *lookupErrors, "200": {description: The record, content: {application/json: {schema: *record}}}}
  /v1/verify:
    post:
      operationId: verify
      tags: [Administration]
      summary: Check every checksum and the hash chain
      parameters: [{name: head, in: query, schema: *text, description: "A head noted earlier, as `POSITION:HASH`, that the log must lead up to"}]
      responses: {<<: *errors, "200": {description: The finding, content: {application/json: {schema: {$ref: "#/components/schemas/Verdict"}}}}}
  /v1/connections:
    get:
      operationId: listConnections
      tags: [Administration]
      summary: List connections and event streams, by principal and then by age
      parameters: [{name: principal, in: query, schema: *text}, *offset, *limit]
      responses: {<<: *errors, "200": {description: A page, content: {application/json: {schema: {$ref: "#/components/schemas/ConnectionPage"}}}}}
  /v1/stats:
    get:
      operationId: getStats
      tags: [Administration]
      summary: Show the server's current figures
      responses: {<<: *errors, "200": {description: The figures, content: {application/json: {schema: {$ref: "#/components/schemas/Stats"}}}}}
  /v1/cluster:
    get:
      operationId: getCluster
      tags: [Administration]
      summary: Show the cluster as this node sees it
      responses:
        <<: *errors
        "200": {description: The nodes, content: {application/json: {schema: {$ref: "#/components/schemas/Cluster"}}}}
        "404": {$ref: "#/components/responses/NotFound"}
  /v1/principals/{principal}/erase:
    parameters: &principal [{$ref: "#/components/parameters/principal"}]
    post: {operationId: erasePrincipal, tags: [Administration], summary: Erase everything that a principal has sent, responses: {<<: *errors, "200": *wasErased}}
  /v1/principals/{principal}/kick:
    parameters: *principal
    post: {operationId: kickPrincipal, tags: [Administration], summary: Close a principal's connections and event streams, responses: *done}
  /v1/principals/{principal}/revoke:
    parameters: *principal
    post: {operationId: revokePrincipal, tags: [Administration], summary: Kick a principal and refuse its credentials so far, responses: *done}
  /v1/principals/{principal}/reinstate:
    parameters: *principal
    post: {operationId: reinstatePrincipal, tags: [Administration], summary: Lift a revocation, responses: *done}
  /v1/sweep:
    post:
      operationId: sweep
      tags: [Administration]
      summary: Apply retention now
      responses:
        <<: *errors
        "200":
          description: The log's size
          content: {application/json: {schema: {type: object, required: [bytes_before, bytes_after], properties: {bytes_before: *count, bytes_after: *count}}}}
  /v1/backup:
    get:
      operationId: backUp
      tags: [Administration]
      summary: Download a backup
      responses: {<<: *errors, "200": {description: An archive for `annal restore`. A failure halfway cuts the connection, content: {application/x-tar: {}}}}
  /metrics:
    get:
      operationId: getMetrics
      tags: [Administration]
      summary: Scrape the metrics, which `metrics.public` opens to anyone
      responses:
        <<: *errors
        "200": {description: Prometheus's text format, content: &plain {text/plain: {schema: *text}}}
        "503": {description: Too many scrapes at once or the server is stopping, content: {<<: [*plain, *problemContent]}}
  /debug/pprof/:
    get:
      operationId: listProfiles
      tags: [Administration]
      summary: List Go's profiles
      responses: {<<: *errors, "200": {description: A page of links, content: &html {text/html: {schema: *text}}}}
  /debug/pprof/{profile}:
    get:
      operationId: getProfile
      tags: [Administration]
      summary: Download one of Go's profiles
      parameters:
        - {name: profile, in: path, required: true, schema: *text, example: heap}
        - {name: seconds, in: query, schema: *count}
        - {name: debug, in: query, schema: *count, description: Above 0 the answer is text}
      responses:
        <<: *errors
        "200": {description: For `go tool pprof`, content: {<<: *plain, application/octet-stream: {}}}
        "404": {description: No such profile, content: *plain}

  /v1/me:
    get:
      operationId: whoAmI
      tags: [Server]
      summary: Show the principal that these credentials act as, with its rights
      responses: {<<: *errors, "200": {description: The principal, content: {application/json: {schema: {$ref: "#/components/schemas/Principal"}}}}}
  /healthz:
    get:
      operationId: checkHealth
      tags: [Server]
      summary: Say whether the server accepts writes
      security: []
      responses:
        "200": {description: It does, content: {application/json: {schema: {type: object, required: [status], properties: {status: {const: ok}}}}}}
        "503": *unavailable
        default: *problem
  /readyz:
    get:
      operationId: checkReadiness
      tags: [Server]
      summary: Say whether the server accepts writes and is not stopping
      security: []
      responses:
        "200":
          description: It is ready
          content:
            application/json:
              schema: {type: object, required: [status, position, index_backlog], properties: {status: {const: ok}, position: *count, index_backlog: *count}}
        "503": *unavailable
        default: *problem
  /console/:
    get:
      operationId: openConsole
      tags: [Server]
      summary: Open the web console, whose other files are beside this page
      security: []
      responses: {"200": {description: The page, content: *html}, default: *problem}
  /v1/openapi.json:
    get: &describe
      operationId: getOpenAPI
      tags: [Server]
      summary: Download this description
      security: []
      responses: {"200": {description: OpenAPI 3.1, content: {application/json: {schema: *object}}}, default: *problem}
  /openapi.json:
    get: {<<: *describe, operationId: getOpenAPIAtRoot}

  /ws:
    get:
      operationId: connect
      tags: [WebSocket]
      summary: Connect with the mtwRequest protocol
      description: Credentials may come in the `connect` message instead.
      security: [{}, {bearer: []}, {apiKey: []}, {queryToken: []}, {queryKey: []}]
      parameters:
        - &clientKey {$ref: "#/components/parameters/clientKey"}
        - {name: batch, in: query, schema: {const: "1", type: string}, description: Let one WebSocket message carry several frames}
      responses: {"101": &upgraded {description: The connection is a WebSocket now}, default: *problem}
  /webwire:
    get: {operationId: connectWebwire, tags: [WebSocket], summary: Connect with the webwire protocol, parameters: [*clientKey], responses: {<<: *errors, "101": *upgraded}}

  /mist:
    post: &sendEnvelope
      operationId: sendEnvelope
      tags: [MIST]
      summary: Store an envelope in the channel `mist.<its type>`
      parameters:
        - {name: Prefer, in: header, schema: *text, example: wait=60, description: Seconds to wait for an inference}
        - {name: Annal-Via, in: header, schema: *text, description: The Annal servers that have forwarded it}
      requestBody: {required: true, content: &envelope {application/json: {schema: {$ref: "#/components/schemas/MISTEnvelope"}}}}
      responses:
        "200":
          description: The reply to a `health.ping` or an `infer.request`
          headers: &mistHeaders
            Annal-Id: {required: true, schema: *ulid, description: The stored message}
            Annal-Duplicate: {required: true, schema: *flag}
            Annal-Run: {schema: *ulid, description: An inference's run}
          content: *envelope
        "202": {description: Stored. An inference that is not finished has a `Location`, headers: {<<: *mistHeaders, Location: {schema: *text}}}
        default: &mistError {$ref: "#/components/responses/MISTError"}
  /mist/:
    post: {<<: *sendEnvelope, operationId: sendEnvelopeWithSlash}
  /:
    post: {<<: *sendEnvelope, operationId: sendEnvelopeAtRoot}
    get:
      operationId: findConsole
      tags: [Server]
      summary: Send a browser to the console; any other client gets a 404 that lists the routes
      security: []
      responses:
        "302": {description: "`Accept` names `text/html`", headers: {Location: {required: true, schema: *text}}, content: *html}
        default: *problem
  /mist/import:
    post:
      operationId: importEnvelopes
      tags: [MIST]
      summary: Store up to 1,000 envelopes, one on each line, and reply to none
      requestBody: {required: true, content: *lines}
      responses: {"200": {description: The outcomes, content: {application/json: {schema: {$ref: "#/components/schemas/MISTImport"}}}}, default: *mistError}
  /mist/traces/{id}:
    get:
      operationId: getTrace
      tags: [MIST]
      summary: Show a trace's spans, in the order stored
      parameters: [*textID]
      responses: {"200": {description: The trace, content: {application/json: {schema: {$ref: "#/components/schemas/MISTTrace"}}}}, default: *mistError}
  /mist/runs/{id}/spans:
    get:
      operationId: getRunSpans
      tags: [MIST]
      summary: Export a run that has ended as spans
      parameters: [*id]
      responses: {"200": {description: A `trace.span` envelope on each line, content: *lines}, default: *mistError}

  /v1/mdp/clients:
    get:
      operationId: listMDPClients
      tags: [MDP]
      summary: List the connected clients that may be called, by id
      parameters: [{name: after, in: query, schema: *text, description: The last id of the page before}, *limit]
      responses: {<<: *errors, "200": {description: A page, content: {application/json: {schema: {$ref: "#/components/schemas/MDPClientPage"}}}}}
  /mdp:
    get:
      operationId: connectMDP
      tags: [MDP, WebSocket]
      summary: Connect as an MDP client
      description: Credentials may come in `registerClient` instead.
      security: &mdpSecurity [{}, {bearer: []}, {apiKey: []}, {queryToken: []}, {queryKey: []}, {mdpCookie: []}]
      responses: {"101": *upgraded, default: &mdpError {$ref: "#/components/responses/MDPError"}}
  /mdp/meta:
    get:
      operationId: getMDPMeta
      tags: [MDP]
      summary: Show the protocol's version and addresses
      security: []
      responses: {"200": {description: The server, content: {application/json: {schema: {$ref: "#/components/schemas/MDPMeta"}}}}, default: *mdpError}
  /mdp/auth:
    post:
      operationId: setMDPCookie
      tags: [MDP]
      summary: Trade a token, in the body or as usual, for a cookie that lasts an hour
      security: [{}, {bearer: []}, {apiKey: []}, {queryToken: []}, {queryKey: []}]
      requestBody: {content: {application/json: {schema: {type: object, properties: {auth: *mdpAuth}}}}}
      responses: &cookie {"204": {description: Done, headers: {Set-Cookie: {required: true, schema: *text}}}, default: *mdpError}
    delete: {operationId: clearMDPCookie, tags: [MDP], summary: Clear the cookie, security: [], responses: *cookie}
  /mdp/http-loop/connect:
    post:
      operationId: connectLoop
      tags: [MDP]
      summary: Open a session for a client that has no WebSocket
      description: Credentials may come in `registerClient` instead.
      security: *mdpSecurity
      responses:
        "200":
          description: The session, whose id is a credential
          content: {application/json: {schema: {type: object, required: [sessionId], properties: {sessionId: *text}}}}
        default: *mdpError
  /mdp/http-loop/send:
    post:
      operationId: sendOnLoop
      tags: [MDP]
      summary: Send a message
      security: &inSession [{mdpSession: []}, {mdpSessionInQuery: []}]
      requestBody: {required: true, content: &mdpMessage {application/json: {schema: {$ref: "#/components/schemas/MDPMessage"}}}}
      responses:
        "202": {description: Taken, content: {application/json: {schema: {type: object, required: [ok], properties: {ok: {const: true}}}}}}
        default: *mdpError
  /mdp/http-loop/poll:
    get:
      operationId: pollLoop
      tags: [MDP]
      summary: Wait for a message
      security: *inSession
      parameters: [{name: waitMs, in: query, schema: {type: integer, minimum: 1}, description: "The longest wait, which is never over 4 seconds"}]
      responses: {"200": {description: A message, content: *mdpMessage}, "204": {description: None came}, default: *mdpError}
  /mdp/http-loop/disconnect:
    post:
      operationId: disconnectLoop
      tags: [MDP]
      summary: End the session
      security: *inSession
      responses: {"204": {description: "It has ended, or was unknown"}, default: *mdpError}

  /mcp:
    post:
      operationId: callMCP
      tags: [MCP]
      summary: Send JSON-RPC over the streamable HTTP transport, without a session
      description: "`Accept` must name both `application/json` and `text/event-stream`. `tools/list` describes the tools."
      parameters: [{name: MCP-Protocol-Version, in: header, schema: *text}]
      requestBody:
        required: true
        content: &jsonRPC
          application/json:
            schema: {oneOf: [&call {$ref: "#/components/schemas/JSONRPC"}, {type: array, maxItems: 10, items: *call}]}
      responses:
        "200": {description: The answer, content: *jsonRPC}
        "202": {description: A notification was taken}
        "401": {$ref: "#/components/responses/Unauthorized"}
        default: {description: A refusal by the server or by the transport, content: {<<: [*problemContent, *plain, *jsonRPC]}}
