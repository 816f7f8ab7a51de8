import assert from "node:assert/strict";
import { Client, connect } from "@annal-project/client";
import { eventually, open, proxy, reaches, serve, sign, stored, take, test, texts, withAuth } from "./helpers.mjs";

test("connect takes each form of address, and names the cause of a failure", async (t) => {
  const server = await serve(t);
  const dead = await proxy(t, server);
  dead.refusing = true;
  for (const address of [server.address, `${server.url}/`, `ws://${server.address}/ws`, [dead.url, server.url]]) {
    const client = await connect(address);
    assert.equal(client.state.status, "connected");
    client.close();
  }
  await assert.rejects(connect(dead.url), { reason: "network", message: /127\.0\.0\.1/ });
  await assert.rejects(connect(`${server.url}/elsewhere`), { reason: "network" });
  for (const address of [[], "", "ftp://host", "http://user:hidden@host", "http://host?token=hidden"]) {
    assert.throws(() => new Client(address), (error) => error.reason === "bad_request" && !error.message.includes("hidden"));
  }
});

test("the wait before a reconnect doubles up to its bound, and is shortened at random", async (t) => {
  const dead = await proxy(t, await serve(t));
  dead.refusing = true;
  t.mock.method(Math, "random", () => 0.5);
  const timers = t.mock.method(globalThis, "setTimeout");
  const client = open(t, dead, { minBackoff: 8, maxBackoff: 40 });
  await eventually("it has tried often", () => dead.connections > 5);
  client.close();
  const waits = timers.mock.calls.map((call) => call.arguments[1]).filter((wait) => wait > 0 && wait <= 40);
  assert.deepEqual(waits.slice(0, 5), [6, 12, 24, 30, 30]);
});

test("a silent connection is replaced", async (t) => {
  const server = await serve(t);
  const silent = await proxy(t, server);
  const client = open(t, [silent, server], { pingAfter: 300 });
  await reaches(client, "connected");
  const causes = [];
  client.on("state", ({ error }) => causes.push(error?.message));
  silent.downstream = () => undefined;
  await client.publish("c", "a");
  assert.match(causes[0], /no answer to a ping/);
  assert.deepEqual(await stored(server, "c"), ["a"]);
});

test("the server's pings are answered", async (t) => {
  const watcher = await proxy(t, await serve(t, { ANNAL_TIMEOUTS_PING: "20ms" }));
  let pings = 0;
  watcher.downstream = (chunk) => ((pings += chunk[0] === 0x89), chunk);
  open(t, watcher);
  await eventually("several pings have come", () => pings > 2);
  assert.equal(watcher.connections, 1);
});

/** Makes a proxy stand in for a troubled node of a cluster: the server's answers become this error. */
function answerWith(node, code, reason) {
  node.downstream = (chunk) => {
    const ref_id = /"ref_id":"([^"]+)"/.exec(chunk.toString())?.[1];
    if (!ref_id) return undefined;
    const body = Buffer.from(JSON.stringify({ id: "e", type: "error", ref_id, payload: { kind: "Json", data: { code, reason, message: reason } }, metadata: {}, timestamp: 0 }));
    return Buffer.concat([Buffer.of(0x81, 126, body.length >> 8, body.length & 0xff), body]);
  };
}

for (const [code, reason] of [[503, "unavailable"], [504, "outcome_unknown"]]) {
  test(`a write answered with ${reason} goes to the next address, and is stored once`, async (t) => {
    const server = await serve(t);
    const nodes = [await proxy(t, server), await proxy(t, server)];
    const client = open(t, nodes);
    await reaches(client, "connected");
    answerWith(nodes[0], code, reason);
    assert.equal((await client.publish("c", "a")).duplicate, true);
    assert.deepEqual(nodes.map((node) => node.connections), [1, 1]);
    assert.deepEqual(await stored(server, "c"), ["a"]);
  });
}

test("a subscribe that a lagging node turns down goes to the next address", async (t) => {
  const server = await serve(t);
  const lagging = await proxy(t, server);
  const client = open(t, [lagging, server]);
  const { id } = await client.publish("c", "a");
  await client.publish("c", "b");
  answerWith(lagging, 503, "unavailable");
  assert.deepEqual(texts(await take(await client.subscribe("c", { after: id }), 1)), ["b"]);
});

test("a token is renewed in place, and is never in the URL", async (t) => {
  const watcher = await proxy(t, await serve(t, withAuth));
  let asked = 0;
  const client = open(t, watcher, { token: async () => (++asked === 1 ? sign("u1", { ttl: 4, publish: [] }) : sign("u1", { ttl: 400 * 86400 })) });
  await assert.rejects(client.publish("c", "a"), { reason: "forbidden" });
  await eventually("the new token applies", () => client.publish("c", "a").catch(() => false));
  assert.deepEqual([asked, watcher.connections], [2, 1]);
  assert.doesNotMatch(watcher.requestLine, /eyJ/);
});

test("a failing token function and an expired token are retried", async (t) => {
  const answers = [() => assert.fail("backend is down"), () => sign("u1", { ttl: -3600 }), () => sign("u1")];
  const client = open(t, await serve(t, withAuth), { token: () => answers.shift()() });
  const causes = [];
  client.on("state", ({ error }) => causes.push(error?.reason));
  await client.publish("c", "a");
  assert.deepEqual(causes, ["token_source", "token_expired", undefined]);
});

test("credentials that cannot work end the client", async (t) => {
  const server = await serve(t, withAuth);
  await assert.rejects(open(t, server).publish("c", "a"), { reason: "unauthorized" });
  await assert.rejects(open(t, server, { token: () => "nonsense" }).subscribe("c"), { reason: "unauthorized" });

  const expiring = await open(t, server, { token: sign("u1", { ttl: 3 }) }).subscribe("c");
  const subjects = ["u1", "u2"];
  const changing = await open(t, server, { token: () => sign(subjects.shift(), { ttl: 3 }) }).subscribe("c");
  await assert.rejects(changing.next(), { reason: "principal_changed" });
  await assert.rejects(expiring.next(), { reason: "token_expired" });
});

test("a kick is followed by a reconnect, and a revocation is not", async (t) => {
  const server = await serve(t, withAuth);
  const admin = (verb) => fetch(`${server.url}/v1/principals/u1/${verb}`, { method: "POST", headers: { Authorization: `Bearer ${sign("root", { roles: ["admin"] })}` } });
  const token = sign("u1");
  const client = open(t, server, { token: () => token });
  const subscription = await client.subscribe("c");
  await admin("kick");
  await client.publish("c", "a");
  assert.deepEqual(texts(await take(subscription, 1)), ["a"]);
  await admin("revoke");
  await assert.rejects(subscription.next(), { reason: "revoked" });
  assert.equal(client.state.status, "closed");
});
