import assert from "node:assert/strict";
import { eventually, memoryStorage, numbers, open, patience, proxy, reaches, serve, sign, stored, test, texts, withAuth } from "./helpers.mjs";

/** Queues writes and goes away before connecting, like a page that is reloaded while offline. */
function leaveBehind(t, server, options, ...sent) {
  const client = open(t, server, options);
  for (const text of sent) client.publish("c", text).catch(() => {});
  client.close();
}

test("a reload sends what was unanswered, once and ahead of new writes", async (t) => {
  const server = await serve(t);
  const cutter = await proxy(t, server);
  const storage = memoryStorage();
  const before = open(t, cutter, { storage });
  await reaches(before, "connected");
  cutter.downstream = () => undefined;
  before.publish("c", "stored, unanswered").catch(() => {});
  await eventually("it is stored", async () => (await stored(server, "c")).length === 1);
  before.close();
  leaveBehind(t, cutter, { storage }, "never sent");

  cutter.downstream = (chunk) => chunk;
  const after = open(t, cutter, { storage });
  const outcomes = [];
  after.on("stored", (draft, receipt) => outcomes.push([draft.restored, receipt.duplicate]));
  assert.deepEqual(texts(after.drafts), ["stored, unanswered", "never sent"]);
  await after.publish("c", "new");
  assert.deepEqual(await stored(server, "c"), ["stored, unanswered", "never sent", "new"]);
  assert.deepEqual(outcomes, [[true, true], [true, false], [false, false]]);
  assert.equal(storage.length, 0);
});

test("tabs that share storage send everything once and in order", async (t) => {
  const server = await serve(t);
  const storage = memoryStorage();
  leaveBehind(t, server, { storage }, ...numbers(200));
  const tabs = numbers(3).map(() => open(t, server, { storage }));
  await Promise.all(tabs.map((tab, n) => tab.publish("c", `tab ${n}`)));
  const all = await stored(server, "c");
  assert.deepEqual(all.slice(0, 200), numbers(200));
  assert.deepEqual(all.slice(200).sort(), ["tab 0", "tab 1", "tab 2"]);
  assert.equal(storage.length, 0);
});

test("a tab that stays open sends what a closed one left, when it reconnects", async (t) => {
  const server = await serve(t);
  const storage = memoryStorage();
  await reaches(open(t, server, { storage }), "connected");
  await server.kill();
  leaveBehind(t, server, { storage }, "orphan");
  await server.start();
  await eventually("it is sent", () => storage.length === 0);
  assert.deepEqual(await stored(server, "c"), ["orphan"]);
});

test("saved writes wait for their own principal and server", async (t) => {
  const [server, other] = await Promise.all([serve(t, withAuth), serve(t, withAuth)]);
  const storage = memoryStorage();
  leaveBehind(t, server, { storage, token: sign("u1") }, "from u1");
  await open(t, server, { storage, token: sign("u2") }).publish("c", "from u2");
  await open(t, other, { storage, token: sign("u1") }).publish("c", "elsewhere");
  const impostor = open(t, server, { storage, user: "u1", token: () => sign("u2") });
  await assert.rejects(impostor.flush(), { reason: "principal_changed" });
  assert.deepEqual(await stored(server, "c", sign("u1")), ["from u2"]);
  assert.deepEqual(await stored(other, "c", sign("u1")), ["elsewhere"]);
  assert.doesNotMatch(JSON.stringify([...storage.items]), /eyJ/, "no token is saved");

  const { messages } = await open(t, server, { storage, user: "u1", token: () => sign("u1") }).history("c");
  assert.deepEqual(messages.map(({ sender, text }) => [sender, text]), [["u2", "from u2"], ["u1", "from u1"]]);
  assert.throws(() => open(t, server, { storage, token: () => sign("u1") }), /needs the user option/);
});

test("a restored write that is too old or refused is reported, and damage holds up nothing", async (t) => {
  const server = await serve(t);
  const storage = memoryStorage();
  leaveBehind(t, server, { storage }, "old", "refused", "damaged", "sound");
  const [old, refused, damaged] = storage.items.keys();
  storage.setItem(old, storage.getItem(old).replace(/"createdAt":\d+/, `"createdAt":${Date.now() - 24 * 3600_000}`));
  storage.setItem(refused, storage.getItem(refused).replace('"channel":"c"', '"channel":"_c"'));
  storage.setItem(damaged, "{");
  const client = open(t, server, { storage });
  const dropped = [];
  client.on("dropped", (draft, error) => dropped.push([draft.text, error.reason]));
  await client.flush();
  assert.deepEqual(dropped, [["old", "expired"], ["refused", "forbidden"]]);
  assert.deepEqual(await stored(server, "c"), ["sound"]);
});

test("a write that cannot be saved is refused and not sent", async (t) => {
  const server = await serve(t);
  const storage = memoryStorage();
  const client = open(t, server, { storage });
  t.mock.method(storage, "setItem", () => assert.fail("quota exceeded"), { times: 1 });
  await assert.rejects(client.publish("c", "a"), { reason: "storage", message: /quota exceeded/ });
  await client.publish("c", "b");
  assert.deepEqual(await stored(server, "c"), ["b"]);
});

test("tabs that wrote while offline send in the order of the writing", async (t) => {
  const server = await serve(t);
  const storage = memoryStorage();
  t.mock.timers.enable({ apis: ["Date"], now: Date.now() });
  const [stays, closes] = [open(t, server, { storage }), open(t, server, { storage })];
  for (const text of numbers(6)) {
    (text % 2 ? stays : closes).publish("c", text).catch(() => {});
    t.mock.timers.tick(1);
  }
  closes.close();
  await stays.flush();
  assert.deepEqual(await stored(server, "c"), numbers(6));
});

test("what is taken up from another tab does not overtake a publish that has its number", async (t) => {
  const server = await serve(t);
  const storage = memoryStorage();
  const client = open(t, server, { storage });
  await reaches(client, "connected");
  t.mock.timers.enable({ apis: ["Date"], now: Date.now() });
  const killed = server.kill();
  leaveBehind(t, server, { storage }, "orphan");
  t.mock.timers.tick(1);
  const numbered = client.publish("c", "numbered");
  t.mock.timers.reset();
  await killed;
  await server.start();
  await numbered;
  await eventually("both are sent", () => storage.length === 0);
  assert.deepEqual(await stored(server, "c"), ["numbered", "orphan"]);
});

test("a write that its own tab has given up is not sent by another", async (t) => {
  const server = await serve(t);
  const storage = memoryStorage();
  const controller = new AbortController();
  const author = open(t, server, { storage });
  const aborted = assert.rejects(author.publish("c", "given up", { signal: controller.signal }), { name: "AbortError" });
  const other = open(t, server, { storage });
  assert.deepEqual(texts(other.drafts), ["given up"]);
  const flushed = other.flush();
  controller.abort();
  await Promise.all([aborted, flushed, other.publish("c", "kept")]);
  assert.deepEqual(other.drafts, []);
  assert.deepEqual(await stored(server, "c"), ["kept"]);
});

test("storage that cannot be read is refused at the start, and later holds up nothing", async (t) => {
  const server = await serve(t);
  const storage = memoryStorage();
  leaveBehind(t, server, { storage }, "restored");
  const client = open(t, server, { storage });
  t.mock.method(storage, "key", () => assert.fail("access denied"));
  const token = t.mock.fn(() => "unused");
  assert.throws(() => open(t, server, { storage, user: "u1", token }), { reason: "storage", message: /access denied/ });
  await client.publish("c", "new", { signal: AbortSignal.timeout(patience) });
  assert.deepEqual(await stored(server, "c"), ["restored", "new"]);
  assert.equal(token.mock.callCount(), 0, "the client that was refused does not go on to connect");
});
