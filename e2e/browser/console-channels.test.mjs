import assert from "node:assert/strict";
import { readFile, rm } from "node:fs/promises";
import { test } from "node:test";
import { eventually } from "./annal.mjs";
import { consoleTests, html } from "./console-kit.mjs";

const open = consoleTests();
const previews = ".message .preview";
const range = (from, to) => Array.from({ length: to - from + 1 }, (_, i) => `m${from + i}`);
const inView = (page, text) =>
  page.waitForFunction((text) => {
    const row = [...document.querySelectorAll(".message .preview")].find((preview) => preview.textContent === text)?.getBoundingClientRect();
    const list = document.querySelector("[role=log]").getBoundingClientRect();
    return row && row.bottom > list.top && row.top < list.bottom;
  }, text);

test("a newcomer opens the printed address, publishes, and sees edits and their history", async (t) => {
  const { server, page, api, see, texts, publish } = await open(t, { failures: true });
  assert.equal(await eventually("the address is printed", () => /url=(\S+)\n/.exec(server.output)?.[1]), `${server.url}/console/`);
  await page.goto(server.url);
  await see(`annal pub chat.general 'hello' --server ${server.url}`);
  await page.getByRole("link", { name: "from here" }).click();
  const draft = page.getByLabel("Message", { exact: true });
  await draft.fill("one");
  await draft.press("Enter");
  await texts(previews, ["one"]);

  await page.getByLabel("Payload").selectOption("JSON");
  await draft.fill("{broken");
  await page.getByRole("button", { name: "Publish" }).click();
  await see("JSON", "[role=alert]");
  assert.equal(await draft.inputValue(), "{broken");
  await draft.fill('{"id": 12345678901234567890}');
  await page.getByRole("button", { name: "Publish" }).click();
  await texts(previews, ["one", '{"id":12345678901234567890}']);

  const path = `/v1/channels/chat.general/messages/${(await publish("chat.general", "draft")).id}`;
  await api("PATCH", path, "final");
  await page.getByRole("link", { name: /final/ }).click();
  await texts(".history pre", ["draft", "final"]);
  await api("DELETE", path);
  await texts(".history b", ["Published", "Edited", "Deleted"]);
  await texts(".message .badge", ["deleted"]);
});

test("markup, hidden characters, bytes and a 10 MiB message stay bounded text", async (t) => {
  const { page, visit, see, texts, publish } = await open(t);
  const name = `a/../b?c#%2F ünï.${html}.${"n".repeat(160)}`;
  const huge = "x".repeat(10 * 2 ** 20 - 32 * 1024); // the limit counts its envelope
  await publish(name, html, encodeURIComponent(html));
  await publish(name, "pay\u202Egnp.exe\u001b[2J");
  await publish(name, new Uint8Array([0, 255, 60, 98, 62]));
  await publish(name, huge);
  await visit("channels");
  await page.locator(".item").click();
  await page.reload();
  await texts("h1", [name]);
  await page.getByRole("button", { name: "Older messages" }).click(); // one page holds little else
  await page.locator(".message", { hasText: "9.97 MiB" }).click();
  await see("Only the start of 9.97 MiB is shown.");
  assert.ok((await page.locator("body").textContent()).length < 50_000);
  assert.ok(await page.evaluate(() => [...document.querySelectorAll("html, main")].every((box) => box.scrollWidth <= box.clientWidth)));
  const [download] = await Promise.all([page.waitForEvent("download"), page.getByLabel("Download the payload").click()]);
  assert.ok((await readFile(await download.path(), "utf8")) === huge);
  await texts(previews, [html, "pay‹U+202E›gnp.exe‹U+001B›[2J", "binary, 5 B00 ff 3c 62 3e", `9.97 MiB${"x".repeat(600)}…`]);
  await see(html, ".sender");
});

test("the live tail has every message once after the server is killed", async (t) => {
  const { server, page, visit, see, texts, publishMany } = await open(t, { failures: true });
  await publishMany("room", 1, 5);
  await visit("channels/room");
  await see("live", "[role=status]");
  await publishMany("room", 6, 40);
  await server.kill();
  await see("reconnecting", "[role=status]");
  await see("The server cannot be reached");
  await page.context().setOffline(true); // so that these are stored before the page is back
  await server.start();
  await publishMany("room", 41, 50);
  await page.context().setOffline(false);
  await see("live", "[role=status]");
  await publishMany("room", 51, 60);
  await texts(previews, range(1, 60));
  await texts(".trouble", []);
});

test("scrolling back and jumping keep a window without gaps", async (t) => {
  const { page, visit, see, texts, publishMany } = await open(t, { failures: true, timezoneId: "Asia/Kolkata" });
  const early = await publishMany("room", 1, 700);
  await visit("channels/room");
  await texts(previews, range(601, 700));
  const scrollTo = (top) => page.getByRole("log").evaluate((list, top) => (list.scrollTop = top), top);
  for (let first = 501; first >= 101; first -= 100) {
    await scrollTo(0);
    await texts(previews, range(first, Math.min(first + 499, 700)));
    await inView(page, `m${first + 100}`);
  }
  await see("paused", "[role=status]");
  await scrollTo(1e6);
  await texts(previews, range(201, 700));
  await see("live", "[role=status]");

  const later = await publishMany("room", 701, 900);
  const jump = async (to) => {
    await page.getByLabel("Jump to").fill(to);
    await page.keyboard.press("Enter");
  };
  await jump(early[299].id);
  await texts(".target .preview", ["m300"]);
  await inView(page, "m300");

  await visit(`channels/room?at=${later[0].id}`);
  await texts(".target .preview", ["m701"]);
  const shown = `${await page.locator(".day").last().textContent()} ${await page.locator(".target time").textContent()}`;
  await page.getByRole("button", { name: "Latest" }).click();
  await inView(page, "m900");
  await jump(shown);
  await texts(".target .preview", ["m701"]);
  assert.match(decodeURIComponent(page.url()), /\+05:30$/);

  await jump("teatime");
  await see('"teatime" is not a time');
  await publishMany("room", 901, 901);
  await inView(page, "m901");
});

test("a flood keeps the page small and at the end, and does not move a reader who scrolled up", async (t) => {
  const { page, visit, see, publishMany } = await open(t);
  await visit("channels/busy");
  await see("No messages yet");
  for (let sent = 0; sent < 20_000; sent += 1000) await publishMany("busy", sent + 1, sent + 1000);
  await inView(page, "m20000");
  const shown = await page.locator(previews).allTextContents();
  assert.ok(shown.length <= 500);
  assert.deepEqual(shown, range(20_001 - shown.length, 20_000));

  await page.getByText("m19940", { exact: true }).evaluate((row) => row.scrollIntoView());
  await page.getByRole("button", { name: "Latest" }).waitFor();
  await publishMany("busy", 20_001, 21_000);
  await see("paused", "[role=status]");
  await inView(page, "m19940");
  assert.equal(await page.locator(".message").count(), 500);
});

test("a pattern tails its channels", async (t) => {
  const { page, visit, texts, publish } = await open(t);
  await publish("chat.a", "one");
  await publish("other", "no");
  await visit("channels");
  await page.getByLabel("Find a channel").fill("chat.*");
  await page.keyboard.press("Enter");
  await texts(".item .name", ["Tail all of chat.*", "chat.a"]);
  await page.getByText("Tail all of").click();
  await publish("chat.b", "two");
  await texts(".message .body", ["chat.aone", "chat.btwo"]);
});

test("a hidden tab lets go of its stream and catches up, and a replaced log starts again", async (t) => {
  const { server, page, api, visit, see, texts, publishMany } = await open(t, { failures: true });
  const hide = (value) =>
    page.evaluate((value) => Object.defineProperty(document, "hidden", { value, configurable: true }).dispatchEvent(new Event("visibilitychange")), value);
  await publishMany("room", 1, 2);
  await visit("channels/room");
  await see("live", "[role=status]");
  await hide(true);
  await eventually("the stream is closed", async () => (await api("GET", "/v1/connections")).total === 0);
  await publishMany("room", 3, 4);
  await hide(false);
  await texts(previews, range(1, 4));

  await server.kill();
  await rm(server.data, { recursive: true });
  await server.start();
  await publishMany("room", 8, 9);
  await texts(previews, range(8, 9));
  await see("replaced or restored");
});

test("a link cannot put a flag or shell syntax into a suggested command, and does not publish", async (t) => {
  const { server, api, visit, texts } = await open(t);
  for (const [name, word] of [["--server=localhost:1", "CHANNEL"], ["room é", "'room é'"], ["a\\';b", "CHANNEL"], ["chat.a-b", "chat.a-b"], ["a’;b", "CHANNEL"]]) {
    await visit(`channels/${encodeURIComponent(name)}`);
    await texts(".feed .command pre", [`annal pub ${word} 'hello' --server ${server.url}`]);
  }
  assert.deepEqual((await api("GET", "/v1/log?kind=publish")).records, []);
});
