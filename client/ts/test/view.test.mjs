import assert from "node:assert/strict";
import { channelView, inboxView, runView } from "@annal-project/client";
import { eventually, numbers, open, serve, test, texts } from "./helpers.mjs";

function follow(t, view) {
  view.subscribe(() => {})(); // as React does in strict mode
  t.after(view.subscribe(() => {}));
  return (what, condition) => eventually(what, () => condition(view.getSnapshot()) && view.getSnapshot());
}

const plain = (messages) => messages.map((message) => ({ ...message, type: undefined }));

test("a channel's view comes to equal its history, through changes, paging and SIGKILL", async (t) => {
  const server = await serve(t);
  const [client, other] = [open(t, server, { user: "u1" }), open(t, server, { user: "u2" })];
  const old = await Promise.all(numbers(70).map((text) => other.publish("c", text, { metadata: { tag: text } })));
  await other.edit("c", old[60].id, "edited before");
  await other.subscribe("c");
  const view = channelView(client, "c");
  assert.equal(channelView(client, "c"), view);
  const until = follow(t, view);
  const first = await until("u2 is there", ({ members }) => members[0]?.userId === "u2");
  assert.deepEqual([first.messages.length, first.hasOlder], [50, true]);

  await server.restart();
  await Promise.all([
    view.loadOlder(),
    other.edit("c", old[1].id, "edited while loading"),
    other.edit("c", old[61].id, { json: true }, { metadata: { tag: "new" } }),
    other.edit("c", old[61].id, "edited twice"),
    other.edit("c", old[62].id, "edited, then deleted"),
    other.delete("c", old[62].id),
    other.publish("c", "last"),
  ]);
  const { messages, hasOlder } = await until("all has come", (state) => state.messages.at(-1).text === "last");
  assert.deepEqual(plain(messages), plain((await other.history("c")).messages));
  assert.equal(hasOlder, false);
  other.close();
  await until("u2 has left", ({ members }) => members.length === 0);
});

test("a message is shown exactly once on its way from pending to stored", async (t) => {
  const client = open(t, await serve(t));
  const view = channelView(client, "c");
  const until = follow(t, view);
  await until("it is ready", ({ ready }) => ready);
  const shown = () => texts([...view.getSnapshot().messages, ...view.getSnapshot().pending]);
  for (const text of numbers(20)) {
    await client.publish("c", text);
    assert.deepEqual(shown(), numbers(Number(text) + 1));
  }
  await until("nothing is pending", ({ pending }) => pending.length === 0);
  assert.deepEqual(shown(), numbers(20));
});

test("the inbox's view follows messages and read markers", async (t) => {
  const server = await serve(t);
  const client = open(t, server, { user: "u1" });
  const until = follow(t, inboxView(client, "room.*"));
  await until("it is ready", ({ ready }) => ready);
  await open(t, server, { user: "u2" }).publish("room.1", "hello");
  const { channels } = await until("one is unread", (state) => state.channels[0]?.unread === 1);
  assert.equal(channels[0].lastMessage.text, "hello");
  await client.markRead("room.1");
  await until("none is", (state) => state.channels[0].unread === 0);
});

test("a run's view shows its text and calls, and a view reports a refusal", async (t) => {
  const client = open(t, await serve(t));
  await client.work({ agent: "a" }, async (job) => job.write((await job.callTool("approve")).content));
  const run = await client.ask({ agent: "a" });
  const until = follow(t, runView(client, run.id));
  const { calls } = await until("a call waits", (state) => state.calls[0]?.pending);
  await run.answer(calls[0].id, "yes");
  const end = await until("it has ended", ({ state }) => state === "completed");
  assert.deepEqual([end.text, end.calls[0].pending, end.calls[0].result.content], ["yes", false, "yes"]);
  await follow(t, channelView(client, "a*b"))("it has failed", ({ error }) => error?.reason === "bad_channel");
});
