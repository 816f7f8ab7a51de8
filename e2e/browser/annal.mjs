// Runs the real server for tests, as a process of its own on a free loopback port.
import { execFile, spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtemp, rm } from "node:fs/promises";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { fileURLToPath } from "node:url";
import { promisify } from "node:util";

export const root = fileURLToPath(new URL("../..", import.meta.url));
export const patience = 30_000;

const exec = promisify(execFile);
let built;

/** The path of the program: $ANNAL_BIN, or else bin/annal, which Go rebuilds only if it is out of date. */
export function annalBinary() {
  if (process.env.ANNAL_BIN) return Promise.resolve(process.env.ANNAL_BIN);
  const path = join(root, "bin", process.platform === "win32" ? "annal.exe" : "annal");
  return (built ??= exec("go", ["build", "-buildvcs=false", "-o", path, "./cmd/annal"], { cwd: root }).then(() => path));
}

/** Waits until `condition` gives something truthy, and returns that. */
export async function eventually(what, condition) {
  for (const deadline = Date.now() + patience; Date.now() < deadline; await sleep(10)) {
    const value = await condition();
    if (value) return value;
  }
  throw new Error(`gave up waiting until ${what}`);
}

/** Starts a server on a fresh folder. `env` holds ANNAL_* settings. The caller must `stop()` it. */
export async function startAnnal({ env = {} } = {}) {
  const server = new Server(await annalBinary(), await mkdtemp(join(tmpdir(), "annal-test-")), env);
  try {
    await server.start();
  } catch (error) {
    await server.stop();
    throw error;
  }
  return server;
}

/** "annal serve" on one folder and one port, over any number of lives. */
class Server {
  /** host:port */
  address = "127.0.0.1:0";
  /** What its latest life has printed. */
  output = "";
  #binary;
  #folder;
  #env;
  #child;
  #killChild = () => this.#child?.kill("SIGKILL");

  constructor(binary, folder, env) {
    const inherited = Object.entries(process.env).filter(([name]) => !name.startsWith("ANNAL_"));
    this.#binary = binary;
    this.#folder = folder;
    this.#env = { ...Object.fromEntries(inherited), ANNAL_RCP_LISTEN: "off", ANNAL_MDP_LISTEN: "off", ...env };
    this.data = join(folder, "data");
    process.on("exit", this.#killChild);
  }

  get url() {
    return `http://${this.address}`;
  }

  get #running() {
    return this.#child?.pid !== undefined && this.#child.exitCode === null && this.#child.signalCode === null;
  }

  async start() {
    const args = ["serve", "--data", this.data, "--listen", this.address];
    this.output = "";
    this.#child = spawn(this.#binary, args, { cwd: this.#folder, env: this.#env, stdio: ["ignore", "ignore", "pipe"] });
    this.#child.stderr.setEncoding("utf8").on("data", (text) => (this.output += text));
    await once(this.#child, "spawn");
    this.address = await eventually("the server is ready", () => {
      if (!this.#running) throw new Error(`the server exited while starting:\n${this.output}`);
      return /msg=ready .*?http:\/\/([\d.]+:\d+)\D/.exec(this.output)?.[1];
    });
  }

  async kill(signal = "SIGKILL") {
    if (!this.#running) return;
    this.#child.kill(signal);
    await once(this.#child, "exit");
  }

  async restart(signal) {
    await this.kill(signal);
    await this.start();
  }

  /** Kills the server and removes its data. */
  async stop() {
    await this.kill();
    process.off("exit", this.#killChild);
    await rm(this.#folder, { recursive: true, force: true });
  }

  /** Runs another command, such as `run("token", "u1")`, with this server's address and settings. Returns its output. */
  async run(...args) {
    const env = { ...this.#env, ANNAL_SERVER: this.url };
    return (await exec(this.#binary, args, { cwd: this.#folder, env, timeout: patience })).stdout.trim();
  }
}
