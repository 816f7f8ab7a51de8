// Installs and builds whatever the chat needs, and then runs host/main.ts.
import { execFileSync, execSync } from "node:child_process";
import { existsSync } from "node:fs";
import { join } from "node:path";
import { fileURLToPath } from "node:url";

const here = fileURLToPath(new URL(".", import.meta.url));
const root = join(here, "../..");
const inRoot = { cwd: root, stdio: "inherit" };

if (!["esbuild", "react", "react-dom"].every((name) => existsSync(join(root, "node_modules", name)))) {
  console.log("Installing the build tools...");
  execSync("npm ci --include=dev --no-audit --no-fund --loglevel=error", inRoot);
}

if (!process.env.ANNAL_BIN) {
  console.log("Building the server...");
  process.env.ANNAL_BIN = join(root, "bin", process.platform === "win32" ? "annal.exe" : "annal");
  try {
    execFileSync("go", ["build", "-buildvcs=false", "-o", process.env.ANNAL_BIN, "./cmd/annal"], inRoot);
  } catch (error) {
    console.error(error.code === "ENOENT" ? "chat: install Go, or set ANNAL_BIN to the path of an annal program" : "chat: the server did not build");
    process.exit(1);
  }
}

const { build } = await import("esbuild");
const common = { absWorkingDir: here, bundle: true, format: "esm", outdir: "dist" };
await build({ ...common, entryPoints: { host: "host/main.ts" }, platform: "node" });
await build({ ...common, entryPoints: { page: "page/main.tsx", style: "page/style.css" }, minify: true });
await import("./dist/host.js");
