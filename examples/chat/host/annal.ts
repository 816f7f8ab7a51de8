import { spawn, type ChildProcess } from "node:child_process";
import { once } from "node:events";
import { createInterface } from "node:readline";

/** The annal process, on one folder and one port over any number of lives. */
export class Annal {
  readonly #program: string;
  readonly #data: string;
  #life: { child: ChildProcess; ready: Promise<void> } | undefined;
  address: string;

  constructor(program: string, data: string, port: number) {
    this.#program = program;
    this.#data = data;
    this.address = `127.0.0.1:${port}`;
    process.on("exit", () => this.#life?.child.kill());
  }

  /** Starts it unless it is running, and gives its process id once it is ready. */
  async start(): Promise<number | undefined> {
    const { child, ready } = (this.#life ??= this.#spawn());
    await ready;
    return child.pid;
  }

  /** Gives the id of the process once it has gone, if there was one. */
  async kill(signal: NodeJS.Signals): Promise<number | undefined> {
    const child = this.#life?.child;
    if (!child) return undefined;
    child.kill(signal);
    await once(child, "close");
    return child.pid;
  }

  #spawn() {
    // The user's own settings, in the environment or in ./annal.yaml, are for some other server.
    const inherited = Object.entries(process.env).filter(([name]) => !name.startsWith("ANNAL_"));
    const env = { ...Object.fromEntries(inherited), ANNAL_RCP_LISTEN: "off", ANNAL_MDP_LISTEN: "off" };
    const args = ["serve", "--data", this.#data, "--listen", this.address];
    const child = spawn(this.#program, args, { cwd: import.meta.dirname, env, stdio: ["ignore", "ignore", "pipe"] });
    const ready = new Promise<void>((resolve, reject) => {
      createInterface(child.stderr).on("line", (line) => {
        console.error(`[annal ${child.pid}] ${line}`);
        const address = /msg=ready .*?http:\/\/([\d.]+:\d+)/.exec(line)?.[1];
        if (!address) return;
        this.address = address;
        resolve();
      });
      child.on("error", reject).on("close", () => {
        this.#life = undefined;
        reject(new Error("the server exited while starting"));
      });
    });
    return { child, ready };
  }
}
