// Runs the server as a child process, the scripted agent, and the page's site. It is bundled into dist/.
import { once } from "node:events";
import type { AddressInfo } from "node:net";
import { resolve } from "node:path";
import { createInterface } from "node:readline";
import { parseArgs } from "node:util";
import { connect } from "@annal-project/client";
import { playScript } from "./agent.js";
import { Annal } from "./annal.js";
import { createSite } from "./site.js";

async function main(): Promise<void> {
  const { values } = parseArgs({
    options: {
      port: { type: "string", default: "7780" },
      "annal-port": { type: "string", default: "7781" },
      data: { type: "string", default: resolve(import.meta.dirname, "../data") },
      pace: { type: "string", default: "160" },
      step: { type: "boolean" },
    },
  });
  const number = (name: "port" | "annal-port" | "pace") => {
    if (/^\d+$/.test(values[name]) && Number(values[name]) <= 65535) return Number(values[name]);
    throw new Error(`--${name} must be a whole number from 0 to 65535`);
  };
  const pace = number("pace");
  const awaitEnter = values.step ? enterKey() : undefined;
  const annal = new Annal(resolve(process.env.ANNAL_BIN!), resolve(values.data), number("annal-port"));
  for (const signal of ["SIGINT", "SIGTERM", "SIGHUP"]) process.on(signal, () => void annal.kill("SIGTERM").finally(() => process.exit()));

  const site = createSite(annal).listen(number("port"), "127.0.0.1");
  await once(site, "listening").catch((error: Error) => Promise.reject(new Error(`${error.message}; choose another with --port`)));
  await annal.start();

  // With an id, an answer that Ctrl-C cut short is played again at the next start.
  const client = await connect(annal.address, { user: "scripted-worker", maxBackoff: 500 });
  const worker = await client.work({ agent: "scripted", id: "chat-example", restartResumed: true }, (job) => playScript(job, pace, awaitEnter));
  console.log(`\nThe chat is at http://127.0.0.1:${(site.address() as AddressInfo).port}/ (Ctrl-C stops it)\n`);
  await worker.done;
}

/** Gives a function that waits for the next line of input. One that came early counts. */
function enterKey(): () => Promise<unknown> {
  const lines = createInterface(process.stdin)[Symbol.asyncIterator]();
  return () => (console.log("The agent waits for Enter."), lines.next());
}

main().catch((error: Error) => {
  console.error(`chat: ${error.message}`);
  process.exit(1);
});
