import { createHmac } from "node:crypto";
import { once } from "node:events";
import net from "node:net";
import { test as nodeTest } from "node:test";
import { Client } from "@annal-project/client";
import { eventually, patience, startAnnal } from "../../../e2e/browser/annal.mjs";

export { eventually, patience };

export const test = (name, body) => nodeTest(name, { timeout: 4 * patience }, body);

const secret = "a secret that only these tests ever use";
export const withAuth = { ANNAL_AUTH_JWT_SECRET: secret };

export function sign(sub, { ttl = 3600, ...claims } = {}) {
  const encode = (value) => Buffer.from(JSON.stringify(value)).toString("base64url");
  const body = `${encode({ alg: "HS256" })}.${encode({ sub, exp: Math.ceil(Date.now() / 1000) + ttl, publish: ["*"], subscribe: ["*"], ...claims })}`;
  return `${body}.${createHmac("sha256", secret).update(body).digest("base64url")}`;
}

export async function serve(t, env) {
  const server = await startAnnal({ env });
  t.after(() => server.stop());
  return server;
}

export function open(t, servers, options) {
  const client = new Client([servers].flat().map((server) => server.url), { minBackoff: 5, maxBackoff: 50, ...options });
  t.after(() => client.close());
  return client;
}

export const reaches = (client, status) => eventually(`the client is ${status}`, () => client.state.status === status);

export async function take(iterator, count) {
  const items = [];
  while (items.length < count) items.push((await iterator.next()).value);
  return items;
}

export const numbers = (count) => Array.from({ length: count }, (_, n) => String(n));
export const texts = (messages) => messages.map((message) => message.text);

/** Every message's text, read over HTTP so as not to rest on the client. */
export async function stored(server, channel, token) {
  const all = [];
  for (let from = "since=0"; ; from = `after=${all.at(-1).id}`) {
    const headers = token ? { Authorization: `Bearer ${token}` } : {};
    const page = await (await fetch(`${server.url}/v1/channels/${channel}/messages?limit=1000&${from}`, { headers })).json();
    all.push(...page.messages);
    if (!page.has_more) return all.map((message) => message.payload.data);
  }
}

export function memoryStorage() {
  const items = new Map();
  return {
    items,
    get length() {
      return items.size;
    },
    key: (index) => [...items.keys()][index] ?? null,
    getItem: (key) => items.get(key) ?? null,
    setItem: (key, value) => void items.set(key, value),
    removeItem: (key) => void items.delete(key),
  };
}

/** A TCP proxy. `downstream` may replace what the server sends, and `cutAfter` gives each connection's allowance of it. */
export async function proxy(t, server) {
  const sockets = new Set();
  const self = {
    connections: 0,
    refusing: false,
    downstream: (chunk) => chunk,
    cutAfter: () => Infinity,
    cut: () => sockets.forEach((socket) => socket.destroy()),
  };
  const listener = net.createServer((near) => {
    self.connections++;
    if (self.refusing) return near.destroy();
    const far = net.connect(Number(new URL(server.url).port), "127.0.0.1");
    let allowance = self.cutAfter();
    for (const socket of [near, far]) {
      sockets.add(socket.setNoDelay());
      socket.on("error", () => {}).on("close", () => sockets.delete(socket));
    }
    near.once("data", (chunk) => (self.requestLine = chunk.toString().split("\r")[0])).pipe(far);
    near.on("close", () => far.destroy());
    far.on("close", () => near.end());
    far.on("data", (received) => {
      const chunk = self.downstream(received) ?? Buffer.alloc(0);
      near.write(chunk.subarray(0, allowance));
      if ((allowance -= chunk.length) <= 0) far.destroy();
    });
  });
  await once(listener.listen(0, "127.0.0.1"), "listening");
  t.after(() => (listener.close(), self.cut()));
  return Object.assign(self, { url: `http://127.0.0.1:${listener.address().port}` });
}

/** Seeded allowances of 100 bytes to 200 KB, mostly small. The largest pass one of the server's batches, or nothing could move. */
export function allowances(seed) {
  return () => Math.round(100 * 2000 ** ((seed = (seed * 48271) % 2147483647) / 2147483647));
}
