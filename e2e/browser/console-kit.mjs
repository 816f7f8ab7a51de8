// What the console's tests share: a watched page, and peers for each door that it shows.
import assert from "node:assert/strict";
import { once } from "node:events";
import { connect } from "node:net";
import { after, before } from "node:test";
import { eventually, patience, startAnnal } from "./annal.mjs";
import { launchChromium } from "./chromium.mjs";

/** Markup that would make an element, run a script and fetch a file if it were not kept as text. */
export const html = `<img src=x onerror="window.ran=1"><b class="injected">bold</b>`;

/** Returns a function that gives a test a server and a page of its own, in one Chromium for the file. */
export function consoleTests() {
  let browser;
  before(async () => (browser = await launchChromium()));
  after(() => browser?.close());
  return async (t, options) => {
    const kit = await openKit(browser, options);
    t.after(async () => {
      try {
        assert.deepEqual(await kit.page.evaluate(() => [window.ran, document.querySelector(".injected, img[src=x]")]), [undefined, null]);
        assert.deepEqual(kit.faults, []);
      } finally {
        await kit.close();
      }
    });
    return kit;
  };
}

/** `failures` allows the notes that Chromium prints for a refused or broken request. */
export async function openKit(browser, { env, failures = false, ...contextOptions } = {}) {
  const server = await startAnnal({ env: { ANNAL_RCP_LISTEN: "127.0.0.1:0", ...env } });
  const context = await browser.newContext({ viewport: { width: 1440, height: 900 }, ...contextOptions });
  context.setDefaultTimeout(patience);
  const page = await context.newPage();
  const [faults, urls] = [[], []];
  // Chromium reports a violation of the content security policy as a console error.
  page.on("console", (m) => m.type() === "error" && !(failures && m.text().startsWith("Failed to load resource")) && faults.push(m.text()));
  page.on("pageerror", (error) => faults.push(String(error)));
  page.on("request", (request) => {
    urls.push(request.url());
    if (new URL(request.url()).origin !== server.url) faults.push(`a request left the origin: ${request.url()}`);
  });

  async function api(method, path, body, headers) {
    const isJSON = body?.constructor === Object;
    const type = isJSON ? "application/json" : typeof body === "string" ? "text/plain" : "application/octet-stream";
    const response = await fetch(server.url + path, { method, body: isJSON ? JSON.stringify(body) : body, headers: { "Content-Type": type, ...headers } });
    assert.ok(response.ok, `${method} ${path}: ${response.status} ${response.ok || (await response.text())}`);
    return response.json().catch(() => undefined);
  }

  return {
    ...{ server, page, faults, urls, api },
    visit: (fragment) => page.goto(`${server.url}/console/#/${fragment}`),
    see: (text, scope = "body") => page.locator(scope).getByText(text).first().waitFor(),
    /** Waits until the texts of a selector's elements are as expected. */
    async texts(selector, expected) {
      let got;
      await eventually(selector, async () => JSON.stringify((got = await page.locator(selector).allTextContents())) === JSON.stringify(expected)).catch(() => {});
      assert.deepEqual(got, expected);
    },
    publish: (channel, body, user = "local") => api("POST", `/v1/channels/${encodeURIComponent(channel)}/messages?user=${user}`, body),
    /** Publishes "m<from>" up to "m<to>", and returns the receipts. */
    async publishMany(channel, from, to) {
      const messages = Array.from({ length: to - from + 1 }, (_, i) => ({ channel, payload: { kind: "Text", data: `m${from + i}` } }));
      return (await api("POST", "/v1/batch", { messages })).receipts;
    },
    socket: (user) => openSocket(context, server, user),
    rcp: (...requests) => rcp(server, requests),
    async mdp(client) {
      const { sessionId } = await api("POST", "/mdp/http-loop/connect", {});
      await api("POST", "/mdp/http-loop/send", { message: { type: "registerClient", client } }, { "X-MDP-Session-ID": sessionId });
    },
    async close() {
      await context.close();
      await server.stop();
    },
  };
}

/** A peer on /ws. It lives in a page of its own, because Node 20 has no WebSocket. */
async function openSocket(context, server, user) {
  const host = await context.newPage();
  await host.goto(`${server.url}/healthz`);
  await host.evaluate(async (url) => {
    window.received = [];
    window.socket = new WebSocket(url);
    window.socket.onmessage = ({ data }) => window.received.push(JSON.parse(data));
    await new Promise((resolve) => (window.socket.onopen = resolve));
  }, `ws://${server.address}/ws?user=${user}`);
  const next = (wanted) =>
    eventually(`a message with ${JSON.stringify(wanted)}`, () => host.evaluate((wanted) => window.received.find((m) => Object.entries(wanted).every(([k, v]) => m[k] === v)), wanted));
  let sent = 0;
  async function send(type, data, rest) {
    const envelope = { id: `m${++sent}`, type, payload: { kind: typeof data === "string" ? "Text" : "Json", data }, ...rest };
    await host.evaluate((text) => window.socket.send(text), JSON.stringify(envelope));
    const answer = await next({ ref_id: envelope.id });
    assert.notEqual(answer.type, "error", JSON.stringify(answer.payload));
  }
  return {
    subscribe: (channel) => send("subscribe", "", { channel }),
    register: (agent) => send("request", { action: "agent.register", agent }),
    /** Waits for a run's task, and returns how to write its output. */
    async take(run) {
      await next({ id: run });
      return (type, data, metadata) => send(type, data, { ref_id: run, metadata });
    },
    next,
  };
}

async function rcp(server, requests) {
  const socket = connect(Number(/ rcp=[\d.]+:(\d+)/.exec(server.output)[1]), "127.0.0.1");
  let replies = "";
  socket.setEncoding("utf8").on("data", (text) => (replies += text));
  socket.write([...requests, ["BYE"]].map(([op, params], id) => `${JSON.stringify({ type: "request", id: String(id), op, params })}\n`).join(""));
  await once(socket, "close");
  assert.deepEqual(replies.trim().split("\n").filter((line) => JSON.parse(line).status !== "ok"), []);
}
