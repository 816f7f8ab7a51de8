import assert from "node:assert/strict";
import { once } from "node:events";
import { allowances, eventually, numbers, open, proxy, serve, test } from "./helpers.mjs";

const untilAborted = (job) => (job.signal.aborted ? undefined : once(job.signal, "abort"));
const show = async (server, run) => (await fetch(`${server.url}/v1/runs/${run.id}`)).json();

async function readUntil(run, type) {
  for await (const event of run) if (event.type === type) return event;
  assert.fail(`the run had no ${type}`);
}

test("a run streams, calls tools and completes, and a later reader runs no tool", async (t) => {
  const server = await serve(t);
  const client = open(t, server);
  await client.work({ agent: "calc" }, async (job) => {
    await job.write(`${job.task.text}=`);
    const [sum, broken] = await Promise.all([job.callTool("add", { a: 2, b: 3 }), job.callTool("broken")]);
    job.addUsage(7, 2);
    return `${sum.content} ${broken.isError} ${broken.content}`;
  });
  const tools = { add: t.mock.fn(({ a, b }) => a + b), broken: () => assert.fail("no such luck") };
  const run = await client.ask({ agent: "calc", input: "2+3", tools });
  assert.equal((await run.result()).text, "2+3=5 true no such luck");

  const events = [];
  for await (const event of open(t, server).watch(run.id, { tools })) events.push(event);
  assert.deepEqual(events.map(({ type }) => type), ["task", "state", "text", "tool_call", "tool_call", "tool_result", "tool_result", "end"]);
  assert.deepEqual([events[3].pending, tools.add.mock.callCount()], [false, 1]);
  const { input_tokens, output_tokens } = await show(server, run);
  assert.deepEqual([input_tokens, output_tokens], [7, 2]);
});

test("an answer and an approval go on through SIGKILL", async (t) => {
  const server = await serve(t);
  const handle = t.mock.fn(async (job) => {
    await job.write("before ");
    const { content } = await job.callTool("approve");
    await server.kill();
    await job.write(`${content} `);
    await server.start();
    await job.write("after");
  });
  await open(t, server).work({ agent: "a" }, handle);
  const run = await open(t, server).ask({ agent: "a" });
  let text = "";
  for await (const event of run) {
    text += event.text;
    if (event.type !== "tool_call") continue;
    assert.equal(event.pending, true);
    await server.restart();
    await run.answer(event.call.id, "yes");
  }
  assert.deepEqual([text, (await show(server, run)).state, handle.mock.callCount()], ["before yes after", "completed", 1]);
});

test("runs are exact through cuts at any byte", async (t) => {
  const cutter = await proxy(t, await serve(t));
  cutter.cutAfter = allowances(2);
  const handle = t.mock.fn(async (job) => {
    for (const n of numbers(100)) await job.write(n === "50" ? (await job.callTool("echo", [n])).content : n);
  });
  await open(t, cutter).work({ agent: "a" }, handle);
  const client = open(t, cutter);
  const echo = t.mock.fn(([n]) => n);
  const results = await Promise.all(numbers(4).map(async () => (await client.ask({ agent: "a", tools: { echo } })).result()));
  assert.deepEqual(results.map(({ text }) => text), Array(4).fill(numbers(100).join("")));
  assert.deepEqual([handle.mock.callCount(), echo.mock.callCount()], [4, 4]);
  assert.ok(cutter.connections > 6);
});

test("a cancel reaches the worker, whose place is kept until its handler returns", async (t) => {
  const client = open(t, await serve(t));
  const steps = [];
  let release;
  await client.work({ agent: "a", concurrency: 1 }, async (job) => {
    steps.push(job.task.text);
    if (job.task.text === "second") return;
    await job.write("x");
    await untilAborted(job);
    steps.push(await job.write("y").catch((error) => error.reason));
    await new Promise((resolve) => (release = resolve));
    steps.push("returned");
  });
  const run = await client.ask({ agent: "a", input: "first" });
  await readUntil(run, "text");
  await run.cancel();
  assert.equal((await readUntil(run, "end")).state, "cancelled");
  const second = await client.ask({ agent: "a", input: "second" });
  await readUntil(second, "state");
  await eventually("the first handler waits", () => release);
  release();
  await second.result();
  assert.deepEqual(steps, ["first", "cancelled", "returned", "second"]);
});

test("a responder answers with data, a throw fails the run, and split characters stay whole", async (t) => {
  const client = open(t, await serve(t));
  const long = `a${"🌍".repeat(40_000)}`;
  await client.work({ channel: "double" }, ({ task }) => ({ n: task.data.n * 2 }));
  await client.work({ agent: "fail" }, () => assert.fail("it broke"));
  await client.work({ agent: "split" }, (job) => [long, "\ud83c", "\udf0d", "\ud83c"].forEach((text) => void job.write(text)));
  assert.deepEqual((await (await client.ask({ channel: "double", input: { n: 4 } })).result()).data, { n: 8 });
  await assert.rejects((await client.ask({ agent: "fail" })).result(), { name: "AnnalError", message: "it broke" });
  assert.equal((await (await client.ask({ agent: "split" })).result()).text, `${long}🌍\uFFFD`);
  await assert.rejects(client.watch("01KCX0J5T2000000000YKQ3W8D").result(), { reason: "not_found" });
  await assert.rejects(client.work({ agent: "fail" }, () => {}), /already has a worker/);
});

for (const restartResumed of [true, false]) {
  test(`a worker with the same id ${restartResumed ? "restarts" : "fails"} the runs that it inherits`, async (t) => {
    const server = await serve(t);
    const old = await open(t, server).work({ agent: "a", id: "w" }, (job) => job.write("old").then(() => untilAborted(job)));
    const run = await open(t, server).ask({ agent: "a" });
    await readUntil(run, "text");
    await open(t, server).work({ agent: "a", id: "w", restartResumed }, (job) => job.write("new"));
    await assert.rejects(old.done, { reason: "fenced" });
    if (restartResumed) assert.equal((await run.result()).text, "new");
    else await assert.rejects(run.result(), /does not repeat/);
  });
}

test("stop finishes the jobs in hand, takes no more, and fails those that outlast it", async (t) => {
  const server = await serve(t);
  const client = open(t, server);
  const worker = await client.work({ agent: "a" }, async (job) => (await job.callTool("wait")).content);
  const [quick, slow] = [await client.ask({ agent: "a" }), await client.ask({ agent: "a" })];
  const [{ call }] = [await readUntil(quick, "tool_call"), await readUntil(slow, "tool_call")];
  const patient = worker.stop(60_000);
  const late = await client.ask({ agent: "a" });
  await quick.answer(call.id, "done");
  assert.equal((await quick.result()).text, "done");
  await Promise.all([worker.stop(0), patient, worker.done]);
  await assert.rejects(slow.result(), /stopping/);
  assert.equal((await show(server, late)).state, "queued");
});

test("closing the client does not pass for the end of a run", async (t) => {
  const client = open(t, await serve(t));
  const reading = (await client.ask({ agent: "nobody" })).result();
  client.close();
  await assert.rejects(reading, { reason: "closed" });
});

test("a write that waits for room in the outbox throws when its job is aborted", async (t) => {
  const server = await serve(t);
  const client = open(t, server);
  let job;
  const worker = await client.work({ agent: "a" }, (given) => new Promise(() => (job = given)));
  await client.ask({ agent: "a" });
  await eventually("the job has begun", () => job);
  await server.kill();
  let failure;
  (async () => {
    for (;;) await job.write("x");
  })().catch((error) => (failure = error));
  await worker.stop(0);
  await eventually("the write has thrown", () => failure);
  assert.equal(failure, job.signal.reason);
});
