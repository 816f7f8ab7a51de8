// Packs a copy of the source, and uses the result in an empty project.
import assert from "node:assert/strict";
import { execFile } from "node:child_process";
import { cp, mkdir, mkdtemp, readdir, rm, symlink, writeFile } from "node:fs/promises";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { promisify } from "node:util";
import { build } from "esbuild";
import { root } from "../../../e2e/browser/annal.mjs";
import { serve, test } from "./helpers.mjs";

// An outer npm's settings would point the inner one at this repository.
const env = Object.fromEntries(Object.entries(process.env).filter(([name]) => !/^npm_/i.test(name)));
const run = (cwd, program, ...args) =>
  promisify(execFile)(program, args, { cwd, env }).then(({ stdout }) => stdout, (error) => assert.fail(error.message + error.stdout));

const program = `
import { connect } from "@annal-project/client";
const client = await connect(process.argv[2]);
const subscription = await client.subscribe("c");
await client.publish("c", "hello");
console.log((await subscription.next()).value.text);
client.close();`;

const typed = `
import { AnnalError, Client, type Message } from "@annal-project/client";
import { useChannel } from "@annal-project/client/react";
const client = new Client(["a", "b"], { token: async () => "t", user: "u1", storage: localStorage });
for await (const event of await client.subscribe("c")) if (event.type === "edit") event.targetId satisfies string;
for await (const event of await client.ask({ agent: "a" })) if (event.type === "end") event.error satisfies AnnalError | undefined;
useChannel(client, "c").messages satisfies readonly Message[];
// @ts-expect-error a channel is a string
await client.publish(1, "x");`;

test("the packed package works in an empty project", async (t) => {
  const folder = await mkdtemp(join(tmpdir(), "annal-pack-"));
  t.after(() => rm(folder, { recursive: true }));
  const [checkout, project] = [join(folder, "checkout"), join(folder, "project")];
  for (const path of ["LICENSE", "tsconfig.base.json", ...["package.json", "tsconfig.json", "README.md", "src"].map((name) => `client/ts/${name}`)]) {
    await cp(join(root, path), join(checkout, path), { recursive: true });
  }
  await symlink(join(root, "node_modules"), join(checkout, "node_modules"));
  await mkdir(project);
  const tarball = (await run(join(checkout, "client/ts"), "npm", "pack", "--silent", "--pack-destination", project)).trim();
  await writeFile(join(project, "package.json"), '{"type":"module"}');
  await run(project, "npm", "install", "--offline", "--no-audit", `./${tarball}`);
  assert.deepEqual(await readdir(join(project, "node_modules/@annal-project/client")), ["LICENSE", "README.md", "dist", "package.json"]);
  assert.deepEqual(await readdir(join(project, "node_modules")), [".package-lock.json", "@annal-project"]);

  await t.test("under Node, with and without a WebSocket of its own, and exits after close", async (t) => {
    const server = await serve(t);
    await writeFile(join(project, "main.js"), program);
    for (const flag of ["--no-experimental-websocket", "--experimental-websocket"]) {
      assert.equal(await run(project, process.execPath, flag, "main.js", server.url), "hello\n");
    }
  });

  await t.test("under strict TypeScript", async () => {
    await writeFile(join(project, "typed.ts"), typed);
    const flags = "--strict --exactOptionalPropertyTypes --noEmit --skipDefaultLibCheck --target es2022 --module nodenext".split(" ");
    await run(project, process.execPath, join(root, "node_modules/typescript/bin/tsc"), ...flags, "typed.ts");
  });

  await t.test("in a bundle for browsers, which has nothing of Node's", async () => {
    const stdin = { contents: 'export * from "@annal-project/client"', resolveDir: project };
    const { outputFiles } = await build({ stdin, bundle: true, format: "esm", platform: "browser", write: false });
    assert.doesNotMatch(outputFiles[0].text, /\bBuffer\b|"node:/);
  });
});
