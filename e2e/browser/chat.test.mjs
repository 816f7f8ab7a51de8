// Drives examples/chat, started as its README says, in Chromium.
import assert from "node:assert/strict";
import { spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtemp, rm } from "node:fs/promises";
import { request } from "node:http";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { after, before, test } from "node:test";
import { annalBinary, eventually, root } from "./annal.mjs";
import { launchChromium } from "./chromium.mjs";

const counting = Array.from({ length: 100 }, (_, n) => n + 1).join(" ");
let browser;

before(async () => (browser = await launchChromium()));
after(() => browser?.close());

async function startChat(t, pace = 40, ...flags) {
  const data = await mkdtemp(join(tmpdir(), "annal-chat-"));
  const args = ["examples/chat/start.mjs", "--port=0", "--annal-port=0", `--data=${data}`, `--pace=${pace}`, ...flags];
  const host = spawn(process.execPath, args, { cwd: root, env: { ...process.env, ANNAL_BIN: await annalBinary() } });
  const exited = once(host, "exit");
  const context = await browser.newContext();
  const errors = [];
  let output = "";
  for (const stream of [host.stdout, host.stderr]) stream.on("data", (chunk) => (output += chunk));
  t.after(async () => {
    await context.close();
    host.kill();
    await exited;
    await rm(data, { recursive: true });
    assert.deepEqual(errors, []);
  });
  const url = await eventually("the chat has started", () => {
    assert.equal(host.exitCode, null, output);
    return /The chat is at (\S+)/.exec(output)?.[1];
  });
  return {
    url,
    /** With --step, lets the agent go on past the end of one paragraph. */
    step: () => host.stdin.write("\n"),
    waitsAfter: (paragraphs) => eventually("the agent waits", () => output.split("waits for Enter").length > paragraphs),
    serverPid: () => Number([...output.matchAll(/\[annal (\d+)\]/g)].at(-1)[1]),
    api: async (path) => (await fetch(/ http=(\S+)/.exec(output)[1] + path)).json(),
    async open(user) {
      const page = await context.newPage();
      page.on("pageerror", (error) => errors.push(error.message));
      await page.goto(`${url}?user=${user}`);
      await page.getByText("Server is up").waitFor();
      return page;
    },
  };
}

async function send(page, text, { agent = false } = {}) {
  await page.getByLabel("Agent replies").setChecked(agent);
  await page.getByLabel("Message", { exact: true }).fill(text);
  await page.keyboard.press("Enter");
}

async function press(page, name, outcome) {
  await page.getByRole("button", { name }).click();
  await page.getByText(outcome).waitFor();
}

const streaming = (page) => page.locator('.answer .text[aria-busy="true"]');
const finished = (page) => page.locator('.answer .text[aria-busy="false"]');
const posts = (page) => page.locator(".post .text").allTextContents();

/** Notes each text that the answer shows while it streams, since at the end the server's own copy replaces it. */
const recordStreaming = (page) =>
  page.evaluate(() => {
    const shown = (window.shown = []);
    const note = () => shown.push(document.querySelector('.answer .text[aria-busy="true"]')?.textContent ?? "");
    new MutationObserver(note).observe(document.body, { subtree: true, childList: true, characterData: true });
  });

/** For an agent that has been let on to its last paragraph, after which it waits with the run still open. */
async function assertWholeAnswer(chat, page) {
  await streaming(page).getByText("before you saw it.").waitFor();
  chat.step();
  const answer = await finished(page).textContent();
  assert.equal(answer.split("\n\n")[1], counting);
  const shown = (await page.evaluate(() => window.shown)).filter(Boolean);
  assert.equal(shown.at(-1), answer);
  for (const text of shown) assert.equal(text, answer.slice(0, text.length));
  const { runs } = await chat.api("/v1/runs");
  assert.deepEqual(runs.map(({ state, attempt }) => [state, attempt]), [["completed", 1]]);
}

test("an answer goes on after SIGKILL, with no gap or repeat", async (t) => {
  const chat = await startChat(t, 10, "--step");
  const page = await chat.open("u1");
  const pid = chat.serverPid();
  await recordStreaming(page);
  await page.getByRole("button", { name: "Ask the agent to count" }).click();
  await streaming(page).getByText("I am a script").waitFor();
  await chat.waitsAfter(1);
  chat.step();
  await press(page, "Kill the server", `Process ${pid} got SIGKILL.`);
  assert.throws(() => process.kill(pid, 0), { code: "ESRCH" });
  await page.locator(".cut").waitFor();
  chat.step();
  await chat.waitsAfter(3); // so the last paragraph is written with no server
  assert.doesNotMatch(await streaming(page).textContent(), /That was/);

  await press(page, "Start the server", "Server is up");
  await assertWholeAnswer(chat, page);
  assert.deepEqual(await posts(page), ["Count for me, please."]);
});

test("a reload in mid-answer rejoins the run", async (t) => {
  const chat = await startChat(t, 10, "--step");
  const page = await chat.open("u1");
  await send(page, "hello", { agent: true });
  await streaming(page).getByText("I am a script").waitFor();
  chat.step();
  await page.reload();
  await recordStreaming(page);
  chat.step();
  await assertWholeAnswer(chat, page);
});

test("what is sent while the server is down survives a reload, and two tabs store it once", async (t) => {
  const chat = await startChat(t, 0);
  const page = await chat.open("u1");
  await press(page, "Kill the server", "Server is down");
  await send(page, "first");
  await send(page, "second", { agent: true });
  await page.reload();
  const [twin, stranger] = [await page.context().newPage(), await page.context().newPage()];
  await twin.goto(page.url());
  await stranger.goto(`${chat.url}?user=u2`);
  for (const tab of [page, twin]) {
    await tab.locator(".pending").nth(1).waitFor();
    assert.deepEqual(await tab.locator(".pending .text").allTextContents(), ["first", "second"]);
  }
  await stranger.getByText("Server is down").waitFor();
  assert.equal(await stranger.locator(".pending").count(), 0);

  await press(stranger, "Start the server", "Server is up");
  for (const tab of [page, twin, stranger]) {
    await finished(tab).waitFor();
    assert.deepEqual(await posts(tab), ["first", "second"]);
    await tab.locator(".pending").first().waitFor({ state: "detached" });
  }
  const { messages } = await chat.api("/v1/channels/room.general/messages");
  assert.deepEqual(messages.map(({ metadata }) => metadata.sender), ["u1", "u1", "_agent.scripted"]);
  assert.equal(await page.evaluate(() => localStorage.length), 0);
});

test("HTML stays text in a message, a name and an answer", async (t) => {
  const chat = await startChat(t, 0);
  const html = `<img src=x onerror="window.ran=1"><script>window.ran=1</script><i>&amp;</i>`;
  const name = "<i>u1</i>";
  const [author, reader] = [await chat.open(encodeURIComponent(name)), await chat.open("u2")];
  await send(author, html, { agent: true });
  for (const page of [author, reader]) {
    assert.ok((await finished(page).textContent()).includes(name));
    assert.deepEqual(await posts(page), [html]);
    assert.equal(await page.locator(".post b").textContent(), name);
    assert.equal(await page.locator("body :is(img, script, i)").count(), 0);
    assert.equal(await page.evaluate(() => window.ran), undefined);
  }
});

test("guests see each other's presence, edits, deletions and unread counts, and can stop the agent", async (t) => {
  const chat = await startChat(t, 1000);
  const [one, two] = [await chat.open("u1"), await chat.open("u2")];
  await one.getByText("Here: u1, u2").waitFor();
  await send(one, "helo");
  await one.getByRole("button", { name: "Edit" }).click();
  await one.getByLabel("New text").fill("hello");
  await one.keyboard.press("Enter");
  await two.getByText("hello").waitFor();
  await one.getByRole("button", { name: "Delete" }).click();
  await two.getByText("This message was deleted.").waitFor();

  await one.getByRole("link", { name: "# random" }).click();
  await one.getByRole("heading", { name: "# random" }).waitFor();
  await send(one, "over here", { agent: true });
  await two.getByRole("link", { name: "# random 2" }).waitFor();
  await press(one, "Stop", "scripted, cancelled");
});

test("a message that cannot be saved is reported with its text", async (t) => {
  const page = await (await startChat(t)).open("u1");
  await page.evaluate(() => {
    for (let size = 1 << 24; size > 0; size >>= 1) {
      try {
        localStorage.setItem(`filler ${size}`, "x".repeat(size));
      } catch {
        // A smaller one may still fit.
      }
    }
  });
  await send(page, "no room");
  assert.match(await page.getByRole("alert").textContent(), /“no room” was not sent.*could not be saved/);
});

test("only the chat's own page can kill the server", async (t) => {
  const chat = await startChat(t);
  const { host, port, origin } = new URL(chat.url);
  const status = async (method, headers) => (await once(request(`${chat.url}server/kill`, { method, headers, agent: false }).end(), "response"))[0].resume().statusCode;
  assert.equal(await status("GET", {}), 404);
  for (const headers of [
    {},
    { origin: "null" },
    { origin: "http://other.example" },
    { origin: "http://127.0.0.1:1" },
    { host: `other.example:${port}`, origin: `http://other.example:${port}` },
  ]) {
    assert.equal(await status("POST", headers), 403, JSON.stringify(headers));
  }
  assert.equal((await chat.api("/healthz")).status, "ok");
  assert.equal(await status("POST", { host, origin }), 200);
  await assert.rejects(chat.api("/healthz"));
});
