import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { test } from "node:test";
import { consoleTests } from "./console-kit.mjs";

const open = consoleTests();
const guarded = { failures: true, env: { ANNAL_AUTH_JWT_SECRET: randomBytes(32).toString("hex") } };
const bearer = (token) => ({ Authorization: `Bearer ${token}` });
const stored = (page) => page.evaluate(() => JSON.stringify([{ ...sessionStorage }, { ...localStorage }, document.cookie]));

async function signIn(page, token) {
  await page.getByLabel("Token or API key").fill(token);
  await page.keyboard.press("Enter");
}

test("an admin signs in at a link and out again, and the token is in no URL or log", async (t) => {
  const { server, page, api, urls, visit, see } = await open(t, guarded);
  const token = await server.run("token", "operator", "--admin");
  await api("POST", "/v1/channels/room/messages", "private words", bearer(token));
  await visit("channels/room");
  await signIn(page, "not ä token");
  await see("That is not a token", "[role=alert]");
  await signIn(page, `${token}x`);
  await see(/signature/i, "[role=alert]");
  await signIn(page, token);
  await see("private words");
  await page.reload();
  await see("live", "[role=status]");

  await page.getByLabel("Sign out").click();
  await see("Sign in to Annal");
  assert.doesNotMatch(await page.content(), /private words/);
  const log = JSON.stringify(await api("GET", "/v1/log", undefined, bearer(token)));
  for (const text of [await stored(page), urls.join(), page.url(), server.output, log]) assert.ok(!text.includes(token.split(".")[2]));
});

test("a user sees what its rights cover, and is told about the rest", async (t) => {
  const { server, page, api, visit, see, texts } = await open(t, guarded);
  const admin = bearer(await server.run("token", "operator", "--admin"));
  const { id } = await api("POST", "/v1/channels/chat.a/messages", "withdrawn", admin);
  await api("PATCH", `/v1/channels/chat.a/messages/${id}`, "for all", admin);
  await api("POST", "/v1/channels/secret/messages", "for few", admin);
  await visit(`channels/chat.a?open=${id}`);
  await signIn(page, await server.run("token", "user-1", "--subscribe", "chat.*"));
  await see("Only an admin can see earlier versions");
  await texts(".item .name", ["chat.a"]);
  await page.getByLabel("Message", { exact: true }).fill("hello");
  await page.keyboard.press("Enter");
  await see("may not publish", "[role=alert]");
  await visit("channels/secret");
  await see("may not read", "[role=alert]");
  for (const view of ["log", "connections", "statistics"]) {
    await visit("runs");
    await see("No runs yet");
    await visit(view);
    await see("This page is for admins");
  }

  await visit("channels/chat.a");
  await see("live", "[role=status]");
  await api("POST", "/v1/principals/user-1/revoke", undefined, admin);
  await see("revoked", ".signin [role=alert]");
});

test("an expired token leads back to the sign-in, and a new one to the same view", async (t) => {
  const { server, page, visit, see } = await open(t, guarded);
  await visit("channels/room");
  await see("Sign in to Annal");
  await signIn(page, await server.run("token", "user-1", "--subscribe", "room", "--ttl", "3s"));
  await see("Your token has expired");
  assert.equal(await stored(page), '[{},{},""]');
  await signIn(page, await server.run("token", "user-1", "--subscribe", "room"));
  await see("live", "[role=status]");
});
