import assert from "node:assert/strict";
import { allowances, eventually, numbers, open, proxy, reaches, serve, stored, take, test, texts } from "./helpers.mjs";

test("each kind of data comes back as it was sent", async (t) => {
  const client = open(t, await serve(t));
  const subscription = await client.subscribe("c");
  const large = Uint8Array.from({ length: 3 << 20 }, (_, n) => n % 251);
  const sent = ["héllo 🌍", "", { a: [1, null] }, null, 0, Uint8Array.of(0, 255), undefined, "x".repeat(200), large];
  const receipts = await Promise.all(sent.map((data) => client.publish("c", data, { metadata: { event: "gap" } })));
  const got = await take(subscription, sent.length);
  assert.deepEqual(got.map((message) => message.data), sent);
  assert.deepEqual(got.map(({ id, seq }) => ({ id, seq, duplicate: false })), receipts);
  assert.deepEqual([got[0].type, got[0].sender, got[0].metadata], ["message", "local", { event: "gap" }]);
});

test("a write is a copy of its data at the time of the call", async (t) => {
  const server = await serve(t);
  const data = { n: 1 };
  const sent = open(t, server).publish("c", data);
  data.n = 2;
  await sent;
  assert.deepEqual(await stored(server, "c"), [{ n: 1 }]);
});

test("bad input is refused with its cause, and holds up nothing", async (t) => {
  const server = await serve(t, { ANNAL_LIMITS_MAX_MESSAGE_SIZE: "64KiB" });
  const client = open(t, server);
  const nested = (depth) => (depth ? [nested(depth - 1)] : 0);
  const circle = {};
  circle.circle = circle;
  for (const [write, reason, message] of [
    [() => client.publish("a*", "x"), "bad_channel", /\*/],
    [() => client.publish("", "x"), /bad_/, /channel/],
    [() => client.publish(undefined, "x"), /bad_/, /channel/],
    [() => client.publish(7, "x"), /bad_/, /channel/],
    [() => client.publish("_own", "x"), "forbidden", /_/],
    [() => client.publish("c", "\ud83c"), "bad_request", /surrogate/],
    [() => client.publish("c", { n: NaN }), "bad_request", /NaN/],
    [() => client.publish("c", 1n), "bad_request", /BigInt/],
    [() => client.publish("c", new Map()), "bad_request", /Map/],
    [() => client.publish("c", circle), "bad_request", /circular/],
    [() => client.publish("c", nested(129)), "bad_request", /128/],
    [() => client.publish("c", "x", { metadata: { deep: nested(128) } }), "bad_request", /nest|deep/],
    [() => client.publish("c", "x", { metadata: { producer_seq: 1 } }), "bad_request", /producer_seq/],
    [() => client.publish("c", "x", { metadata: [] }), "bad_request", /object/],
    [() => client.publish("c", "x".repeat(1 << 20)), "too_large", /limit/],
    [() => client.publish("c", "x".repeat(11 << 20)), "too_large", /limit/],
    [() => client.publish("c", "x", { expectedSeq: 5 }), "seq_conflict", /5/],
    [() => client.history("c", { before: "x" }), "bad_cursor", /ULID/],
    [() => client.subscribe("c", { history: 1, since: 0 }), "bad_request", /at most one/],
    [() => client.subscribe("c", { after: "x" }), "bad_cursor", /ULID/],
    [() => client.subscribe(""), /bad_/, /channel/],
    [() => client.ask({ input: "x" }), "bad_request", /agent/],
  ]) {
    await assert.rejects(write, { name: "AnnalError", reason, message }, String(write));
  }
  await client.publish("c", nested(128));
  assert.deepEqual(await stored(server, "c"), [nested(128)]);
});

test("writes and deliveries are exact through cuts at any byte", async (t) => {
  const server = await serve(t);
  const cutter = await proxy(t, server);
  cutter.cutAfter = allowances(1);
  const [writer, reader] = [open(t, cutter), open(t, cutter)];
  const subscription = await reader.subscribe("c");
  const sent = numbers(1500);
  const receipts = await Promise.all(sent.map((text) => writer.publish("c", text)));
  assert.deepEqual(receipts.map(({ seq }) => String(seq - 1)), sent);
  assert.ok(receipts.some(({ duplicate }) => duplicate));
  assert.deepEqual(texts(await take(subscription, sent.length)), sent);
  assert.deepEqual(await stored(server, "c"), sent);
});

test("writes and deliveries are exact through SIGKILL, with more queued than may be in flight", async (t) => {
  const server = await serve(t);
  const client = open(t, server);
  const subscription = await client.subscribe("c.*");
  const sent = numbers(12_000);
  const receipts = sent.map((text) => client.publish("c.1", text));
  await receipts[10];
  await server.restart();
  await receipts[6000];
  await server.restart();
  await client.flush();
  assert.deepEqual(client.drafts, []);
  assert.deepEqual(texts(await take(subscription, sent.length)), sent);
  assert.deepEqual(await stored(server, "c.1"), sent);
});

test("an edit, a deletion and a batch whose answers are lost are stored once", async (t) => {
  const server = await serve(t);
  const cutter = await proxy(t, server);
  const client = open(t, cutter);
  const [first, second] = await client.publishBatch([{ channel: "c", data: "a" }, { channel: "c", data: "b" }]);
  cutter.downstream = () => undefined;
  const writes = [client.edit("c", first.id, "A"), client.delete("c", second.id), client.publishBatch([{ channel: "c", data: "c" }])];
  assert.deepEqual(client.drafts.map(({ type, channel, text }) => [type, channel, text]), [["edit", "c", "A"], ["delete", "c", ""], ["batch", "", ""]]);
  await eventually("all are stored", async () => (await stored(server, "c")).length === 3);
  cutter.downstream = (chunk) => chunk;
  cutter.cut();
  assert.deepEqual((await Promise.all(writes)).flat().map(({ seq, duplicate }) => [seq, duplicate]), [[3, true], [4, true], [5, true]]);
  assert.deepEqual(await stored(server, "c"), ["A", undefined, "c"]);
});

test("an aborted write is not sent, a full outbox refuses, and close fails the rest", async (t) => {
  const server = await serve(t);
  const client = open(t, server);
  const controller = new AbortController();
  const aborted = client.publish("c", "aborted", { signal: controller.signal });
  controller.abort();
  await assert.rejects(aborted, { name: "AbortError" });
  await client.publish("c", "kept");
  assert.deepEqual(await stored(server, "c"), ["kept"]);

  await server.kill();
  await reaches(client, "reconnecting");
  const waiting = Promise.allSettled(numbers(7).map(() => client.publish("c", "x".repeat(9 << 20))));
  await assert.rejects(client.publish("c", "x".repeat(2 << 20)), { reason: "outbox_full" });
  client.close();
  assert.deepEqual((await waiting).map(({ reason }) => reason.reason), Array(7).fill("closed"));
  await assert.rejects(client.publish("c", "late"), { reason: "closed" });
});

test("a publish is not sent again once the server may have forgotten its number", async (t) => {
  const server = await serve(t);
  const cutter = await proxy(t, server);
  const client = open(t, cutter);
  await reaches(client, "connected");
  cutter.downstream = () => undefined;
  const unanswered = assert.rejects(client.publish("c", "sent"), { reason: "expired" });
  await eventually("it is stored", async () => (await stored(server, "c")).length === 1);
  cutter.refusing = true;
  cutter.cut();
  await reaches(client, "reconnecting");
  const waiting = client.publish("c", "never sent");
  t.mock.timers.enable({ apis: ["Date"], now: Date.now() + 7 * 24 * 3600_000 });
  Object.assign(cutter, { refusing: false, downstream: (chunk) => chunk });
  await Promise.all([unanswered, waiting]);
  assert.deepEqual(await stored(server, "c"), ["sent", "never sent"]);
});
