import assert from "node:assert/strict";
import { rm } from "node:fs/promises";
import { eventually, numbers, open, proxy, reaches, serve, take, test, texts } from "./helpers.mjs";

test("a subscription starts where it is asked to, and its cursor goes on elsewhere", async (t) => {
  const client = open(t, await serve(t));
  const receipts = await Promise.all(numbers(5).map((text) => client.publish("c", text)));
  for (const [options, first] of [[{ history: 2 }, "3"], [{ after: receipts[1].id }, "2"], [{ since: 0 }, "0"], [{ since: new Date(1) }, "0"], [{ since: "2h" }, "0"]]) {
    const subscription = await client.subscribe("c", options);
    await assert.rejects(client.subscribe("c"), /already subscribed/);
    for await (const message of subscription) {
      assert.equal(message.text, first);
      break;
    }
    const next = await client.subscribe("c", { after: subscription.cursor });
    assert.deepEqual(texts(await take(next, 1)), [String(Number(first) + 1)]);
    next.close();
    assert.equal((await next.next()).done, true);
  }
});

test("a subscription that has had no message yet misses nothing while away", async (t) => {
  const server = await serve(t);
  const cutter = await proxy(t, server);
  const reader = open(t, cutter);
  const subscriptions = [await reader.subscribe("c.1"), await reader.subscribe("c.*")];
  cutter.refusing = true;
  cutter.cut();
  await open(t, server).publish("c.1", "missed");
  cutter.refusing = false;
  await reader.publish("c.1", "live");
  for (const subscription of subscriptions) assert.deepEqual(texts(await take(subscription, 2)), ["missed", "live"]);
});

test("a reader that falls behind is paused, and loses nothing", async (t) => {
  const server = await serve(t);
  const [reader, writer] = [open(t, server), open(t, server)];
  const subscription = await reader.subscribe("c", { durable: "d" });
  await Promise.all(numbers(120).map((text) => writer.publish("c", text.padEnd(100_000))));
  await eventually("the reader has unsubscribed", async () => (await writer.presence("c")).length === 0);
  const [first] = await take(subscription, 1);
  await subscription.ack(first);
  assert.deepEqual(texts([first, ...(await take(subscription, 119))]).map((text) => text.trim()), numbers(120));
});

test("a durable cursor moves on ack only, and a reconnect repeats nothing", async (t) => {
  const server = await serve(t);
  const client = open(t, server);
  const subscription = await client.subscribe("c", { durable: "d" });
  await Promise.all(["a", "b"].map((text) => client.publish("c", text)));
  const [a] = await take(subscription, 2);
  await server.kill();
  const acked = subscription.ack(a);
  await server.start();
  await acked;
  await client.publish("c", "c");
  assert.deepEqual(texts(await take(subscription, 1)), ["c"]);
  client.close();
  assert.deepEqual(texts(await take(await open(t, server).subscribe("c", { durable: "d" }), 2)), ["b", "c"]);
});

test("a replaced log is a reset, and expired messages are a gap", async (t) => {
  const server = await serve(t, { ANNAL_CHANNELS: '[{"pattern":"short","max_count":1}]' });
  const client = open(t, server);
  const subscription = await client.subscribe("c");
  await client.publish("c", "old");
  await take(subscription, 1);
  await server.kill();
  await rm(server.data, { recursive: true });
  await server.start();
  await client.publish("c", "new");
  assert.deepEqual((await take(subscription, 2)).map(({ type, text }) => [type, text]), [["reset", undefined], ["message", "new"]]);

  const [first] = await Promise.all(numbers(4).map((text) => client.publish("short", text)));
  await fetch(`${server.url}/v1/sweep`, { method: "POST" });
  const [gap, message] = await take(await client.subscribe("short", { after: first.id }), 2);
  assert.deepEqual([gap, message.text], [{ type: "gap", channel: "short", firstSeq: 4 }, "3"]);
  assert.deepEqual((await client.history("short", { after: first.id })).gap, { firstSeq: 4 });
});

test("presence starts afresh after a reconnect", async (t) => {
  const server = await serve(t);
  const cutter = await proxy(t, server);
  const [watcher, other] = [open(t, cutter, { user: "u1" }), open(t, server, { user: "u2" })];
  const subscription = await watcher.subscribe("c", { presence: true });
  const next = async (count) => (await take(subscription, count)).map(({ type, userId }) => [type, userId]);
  const joined = await other.subscribe("c");
  assert.deepEqual(await next(1), [["join", "u2"]]);
  assert.deepEqual((await other.presence("c")).map(({ userId }) => userId).sort(), ["u1", "u2"]);
  cutter.cut();
  assert.deepEqual(await next(2), [["presence_reset", undefined], ["join", "u2"]]);
  joined.close();
  assert.deepEqual(await next(1), [["leave", "u2"]]);
});

test("history pages back, and unread counts follow the marker", async (t) => {
  const server = await serve(t);
  const [writer, reader] = [open(t, server, { user: "u1" }), open(t, server, { user: "u2" })];
  const receipts = await Promise.all(numbers(5).map((text) => writer.publish("c", text)));
  const newest = await reader.history("c", { limit: 3 });
  const older = await reader.history("c", { limit: 3, before: newest.messages[0].id });
  assert.deepEqual([texts(older.messages), older.hasMore, texts(newest.messages), newest.hasMore], [["0", "1"], false, ["2", "3", "4"], true]);

  const marked = { channel: "c", readId: receipts[2].id, readSeq: 3, unread: 2 };
  assert.deepEqual(await reader.markRead("c", receipts[2].id), marked);
  assert.deepEqual(await reader.unread("c"), marked);
  assert.deepEqual(await reader.inbox(), { channels: [{ ...marked, lastMessage: newest.messages[2] }], hasMore: false });
  await reader.leave("c");
  assert.deepEqual((await reader.inbox()).channels, []);
});

test("a signal ends a subscription, even while the server is away", async (t) => {
  const server = await serve(t);
  const client = open(t, server);
  await server.kill();
  await reaches(client, "reconnecting");
  const controller = new AbortController();
  const subscribing = client.subscribe("c", { signal: controller.signal });
  controller.abort();
  await assert.rejects(subscribing, { name: "AbortError" });
  await server.start();
  const subscription = await client.subscribe("c");
  const reading = subscription.next();
  client.close();
  assert.equal((await reading).done, true);
});
