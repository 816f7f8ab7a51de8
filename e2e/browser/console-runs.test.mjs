import assert from "node:assert/strict";
import { readFile } from "node:fs/promises";
import { test } from "node:test";
import { consoleTests, html } from "./console-kit.mjs";

const open = consoleTests();

async function startRun({ api, socket }, agent, input) {
  const worker = await socket("worker-1");
  await worker.register(agent);
  const { id } = await api("POST", "/v1/runs?user=user-1", { agent, input });
  return { id, worker, write: await worker.take(id) };
}

test("a run is followed live, stays text, and is exported", async (t) => {
  const kit = await open(t);
  const { page, api, visit, see, texts } = kit;
  await visit("runs");
  await see("No runs yet");
  await api("POST", "/v1/runs", { agent: "idle", input: "nobody takes this" });
  const { id, write } = await startRun(kit, "helper", html);
  await write("agent_chunk", "Looking: ");
  await page.getByLabel("State").selectOption("running");
  await texts("td [data-row]", ["helper"]);
  await page.getByText("user-1").click();

  await texts(".answer", ["Looking: "]);
  await write("agent_chunk", html);
  await write("agent_tool_call", { id: "c1", name: "<i>find</i>", params: { q: html } });
  await see("waiting");
  await see(`annal runs answer ${id} c1`);
  await api("POST", `/v1/runs/${id}/results`, { toolCallId: "c1", content: html, isError: true });
  await write("agent_complete", "Done.", { usage: { input_tokens: 1200, output_tokens: 34 } });
  await see("completed", "[role=status]");
  await see("1,200 / 34");
  await texts(".answer", [`Looking: ${html}`, "Done."]);
  await texts(".step pre", [html, JSON.stringify({ q: html }, null, 2), html]);
  await texts(".step h4, .step h3 code", ["<i>find</i>", "Arguments", "Error"]);

  const [download] = await Promise.all([page.waitForEvent("download"), page.getByRole("button", { name: "Export" }).click()]);
  assert.equal(download.suggestedFilename(), `run-${id}.jsonl`);
  assert.equal(await readFile(await download.path(), "utf8"), await (await fetch(`${kit.server.url}/v1/runs/${id}/export`)).text());
});

test("a replay shows each chunk at the time that it came", async (t) => {
  const kit = await open(t);
  const { page, api, visit, see, texts } = kit;
  const { id, write } = await startRun(kit, "helper", "count");
  for (const [type, text] of [["agent_chunk", "one "], ["agent_chunk", "two"], ["agent_complete", ""]]) {
    await new Promise((resolve) => setTimeout(resolve, 300)); // the pace that is replayed
    await write(type, text);
  }
  const { messages } = await api("GET", `/v1/runs/${id}/timeline`);
  const [first, second, end] = messages.slice(-3).map((message) => message.timestamp - messages[0].timestamp);
  await page.clock.install();
  await visit(`runs/${id}`);
  await see("Completed", ".step");
  await page.clock.pauseAt(Date.now() + 60_000);

  let now = 0;
  const runUntil = (time) => page.clock.runFor(-now + (now = time));
  await page.getByRole("button", { name: "Replay" }).click();
  await texts(".answer", []);
  await runUntil(first + 150);
  await texts(".answer", ["one "]);
  await runUntil(second + 150);
  await texts(".answer", ["one two"]);
  await texts(".step.end", []);
  await runUntil(end + 200);
  await see("Completed", ".step");
  await page.getByLabel("Position").fill("0");
  await texts(".answer", []);
});

test("cancelling asks first, reaches the worker and keeps the text", async (t) => {
  const kit = await open(t);
  const { page, api, visit, see, texts } = kit;
  const { id, worker, write } = await startRun(kit, "helper", "go on for ever");
  await write("agent_chunk", "so far");
  await visit(`runs/${id}`);
  await page.getByRole("button", { name: "Cancel run" }).click();
  await page.getByRole("button", { name: "Let it run" }).click();
  assert.equal((await api("GET", `/v1/runs/${id}`)).state, "running");
  await page.getByRole("button", { name: "Cancel run" }).click();
  await page.getByRole("button", { name: "Cancel it" }).click();
  await see("cancelled", "[role=status]");
  await see("Cancelled", ".step h3");
  await texts(".answer", ["so far"]);
  assert.equal((await worker.next({ type: "error", ref_id: id })).metadata.state, "cancelled");
});

test("a run that is too long says so, and one that is not there too", async (t) => {
  const kit = await open(t, { failures: true });
  const { id, write } = await startRun(kit, "helper", "ramble");
  await write("agent_chunk", "word ".repeat(200_000));
  await kit.visit(`runs/${id}`);
  await kit.see("too long to show whole");
  assert.equal((await kit.page.locator(".answer").textContent()).length, 500_000);
  await kit.visit("runs/01KCX0J5T2000000000YKQ3W8D");
  await kit.see("01KCX0J5T2000000000YKQ3W8D", "[role=alert]");
});

test("a timeline goes on after the server is killed in mid-answer", async (t) => {
  const kit = await open(t, { failures: true });
  const { id, write } = await startRun(kit, "helper", "count");
  await write("agent_chunk", "one ");
  await kit.visit(`runs/${id}`);
  await kit.texts(".answer", ["one "]);
  await kit.server.restart();
  await kit.api("POST", `/v1/runs/${id}/cancel`);
  await kit.see("cancelled", "[role=status]");
  await kit.texts(".answer", ["one "]);
});

test("an agent cannot put a flag or a control character into a suggested command", async (t) => {
  const kit = await open(t);
  const { id, write } = await startRun(kit, "helper", "hello");
  for (const call of ["--server=localhost:1", "a\u2028b"]) await write("agent_tool_call", { id: call, name: "find", params: {} });
  await kit.visit(`runs/${id}`);
  await kit.texts(".command pre", Array(2).fill(`annal runs answer ${id} CALL_ID RESULT --server ${kit.server.url}`));
});
