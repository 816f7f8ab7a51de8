import assert from "node:assert/strict";
import { open as openFile, readdir, readFile } from "node:fs/promises";
import { join } from "node:path";
import { test } from "node:test";
import { eventually } from "./annal.mjs";
import { consoleTests, html } from "./console-kit.mjs";

const open = consoleTests();
const contents = "td.wide";

test("the log is filtered, paged and opened", async (t) => {
  const { page, api, visit, see, texts, publish, publishMany } = await open(t);
  const times = [];
  for (const [channel, text, user] of [["chat.a", html, "user-1"], ["chat.b", "second", "user-2"], ["other", "third", "user-1"]]) {
    const { timestamp } = await api("GET", `/v1/log/${(await publish(channel, text, user)).id}`);
    await eventually("the clock has moved on", () => Date.now() > timestamp + 1);
    times.push(timestamp);
  }
  await visit("log");
  await texts(contents, ["third", "second", html]);
  await page.getByLabel("Principal").fill("user-1");
  await page.keyboard.press("Enter");
  await texts(contents, ["third", html]);
  await page.getByLabel("Channel", { exact: true }).fill("chat.*");
  await page.keyboard.press("Enter");
  await texts(contents, [html]);
  await page.locator(contents).click();
  await page.reload();
  await texts(".drawer pre", [html]);
  await page.getByLabel("Door").selectOption("rcp");
  await see("No records match");

  await visit(`log?since=${times[1]}`);
  await texts(contents, ["second", "third"]);
  await visit(`log?until=${times[2]}`);
  await texts(contents, ["second", html]);
  await visit(`log?since=${times[1]}&until=${times[2]}`);
  await texts(contents, ["second"]);
  await publishMany("many", 1, 101);
  await visit("log?channel=many");
  await page.getByRole("link", { name: "Older" }).click();
  await texts(contents, ["m1"]);
});

test("the log's menus have the kinds and doors that the server has", async (t) => {
  const { server, page, visit } = await open(t);
  await visit("log");
  await page.getByLabel("Door").waitFor();
  for (const name of ["kind", "door"]) {
    const { detail } = await (await fetch(`${server.url}/v1/log?${name}=x`)).json();
    const offered = await page.locator(`[name=${name}] option`).evaluateAll((options) => options.map((option) => option.value));
    assert.deepEqual(offered.filter((value) => value && value !== "all").sort(), detail.split("one of ")[1].split(", "));
  }
});

test("the log leaves out reads and a cluster's batches until a kind is chosen", async (t) => {
  const { page, visit } = await open(t);
  const exceptAfter = async (action) => {
    const [response] = await Promise.all([page.waitForResponse(/\/v1\/log\?/), action()]);
    assert.equal(response.status(), 200);
    return new URL(response.url()).searchParams.get("except");
  };
  assert.equal(await exceptAfter(() => visit("log")), "read,subscribe,unsubscribe,batch");
  assert.equal(await exceptAfter(() => page.getByLabel("Kind").selectOption("batch")), null);
});

test("verifying passes a whole log, and names the file of a changed one", async (t) => {
  const { server, page, visit, see, publish } = await open(t);
  await publish("room", "the original words");
  await visit("log");
  await page.getByRole("button", { name: "Verify the chain" }).click();
  await see("The chain is whole");
  await page.getByLabel("An earlier head").fill(await page.locator(".verification code").textContent());
  await page.getByRole("button", { name: "Check again" }).click();
  await see("leads up to your noted head");

  const [segment] = (await readdir(join(server.data, "wal"))).filter((name) => name.startsWith("0"));
  const path = join(server.data, "wal", segment);
  const file = await openFile(path, "r+");
  await file.write("tampered", (await readFile(path)).indexOf("original"));
  await file.close();
  await page.getByRole("button", { name: "Check again" }).click();
  await see("The log did not verify");
  await see(segment, ".verification");
});

test("a machine is drawn with its instances and their history", async (t) => {
  const { page, visit, see, texts, rcp } = await open(t);
  await visit("machines");
  await see("No state machines yet");
  const [machine, odd] = ["shop/örder", "<b>paid</b>"];
  const transitions = [{ from: "__proto__", event: "PAY", to: odd, guard: "ctx.total > 0" }, { from: [odd, "__proto__"], event: "NOTE", to: odd }];
  const wide = Array.from({ length: 61 }, (_, i) => `s${i}`);
  await rcp(
    ["PUT_MACHINE", { machine, version: 1, definition: { states: ["__proto__", odd, "constructor"], initial: "__proto__", transitions } }],
    ["PUT_MACHINE", { machine: "wide", version: 1, definition: { states: wide, initial: "s0", transitions: [] } }],
    ...["a/1", "b", "c"].map((instance_id) => ["CREATE_INSTANCE", { machine, version: 1, instance_id, initial_ctx: { total: 5 } }]),
    ["APPLY_EVENT", { instance_id: "a/1", event: "PAY", payload: { note: html } }],
  );
  await page.reload();
  await texts(".state text", ["__proto__", "2", odd, "1", "constructor", "0"]);
  await texts(".event", ["PAY", "ctx.total > 0", "NOTE", "NOTE"]);
  await page.locator(".state").nth(1).click();
  await texts("td [data-row]", ["a/1"]);
  await page.getByRole("link", { name: "a/1" }).click();
  await page.reload();
  await texts(".history b", ["Created", "PAY"]);
  await texts(".drawer pre", [JSON.stringify({ total: 5, note: html }, null, 2)]);
  await texts(".state.current .name", [odd]);
  await visit("machines/wide");
  await see("too large to draw");
});

test("MDP clients, connections and statistics show what is going on", async (t) => {
  const { page, visit, see, texts, mdp, socket, publishMany } = await open(t);
  await visit("mdp");
  await see("No MDP clients are connected");
  await visit("connections");
  await see("Nobody is connected");

  await mdp({ id: "todo", name: html, paths: [{ type: "endpoint", method: "POST", path: "/todos/:id", description: html, inputSchema: { type: "object" } }] });
  await visit("mdp/todo");
  await texts("h1, td", [html, "POST", "/todos/:id", html]);
  await page.getByText("/todos/:id").click();
  await see("inputSchema", ".drawer");

  await (await socket("user-1")).subscribe("chat.general");
  await visit("connections?principal=user-1");
  await texts("td [data-row], td .tag", ["user-1", "chat.general"]);

  await visit("statistics");
  await eventually("the charts show the writes", async () => {
    await publishMany("room", 1, 50);
    const [throughput, fsync, disk] = await page.locator(".legend.series-0 b").allTextContents();
    return /^[1-9][\d,.]{2,}\/s/.test(throughput) && /\d m?s/.test(fsync) && /[KM]iB/.test(disk);
  });
  for (const line of await page.locator(".series-0 .line").all()) assert.match(await line.getAttribute("d"), /^[MLh\d.,-]+$/);
});

test("keys, themes and a narrow window", async (t) => {
  const { page, visit, see, texts, publishMany } = await open(t, { colorScheme: "dark" });
  await publishMany("room", 1, 3);
  await visit("channels");
  await see("room");
  for (const key of ["j", "Enter"]) await page.keyboard.press(key);
  await see(/^m3$/);
  for (const key of ["j", "j", "j", "k", "Enter"]) await page.keyboard.press(key);
  await see("m2", ".drawer");
  await page.keyboard.press("Escape");
  await texts(".drawer", []);
  await page.keyboard.type("gl");
  await texts("h1", ["Log"]);
  await page.keyboard.type("/gr");
  assert.equal(await page.getByLabel("Principal").inputValue(), "gr");
  for (const key of ["Escape", "?"]) await page.keyboard.press(key);
  await see("Keyboard shortcuts", "dialog[open]");
  await page.keyboard.press("Escape");

  const isDark = () => page.evaluate(() => Number(/\d+/.exec(getComputedStyle(document.body).backgroundColor)) < 128);
  assert.equal(await isDark(), true);
  await page.getByLabel("Theme: system").click();
  await page.reload();
  await page.getByLabel("Theme: light").waitFor();
  assert.equal(await isDark(), false);

  await page.setViewportSize({ width: 360, height: 700 });
  for (const [view, text] of [["channels/room", /^m3$/], ["log", "m3"], ["statistics", "Throughput"], ["nowhere", "no such page"]]) {
    await visit(view);
    await see(text);
    assert.ok(await page.evaluate(() => [...document.querySelectorAll("html, main")].every((box) => box.scrollWidth <= box.clientWidth)), view);
  }
});
