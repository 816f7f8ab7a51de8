import { existsSync } from "node:fs";
import { delimiter, join } from "node:path";
import { chromium } from "playwright-core";

const names = ["chromium", "chromium-browser", "google-chrome"];
const offline = ["--disable-quic", "--no-first-run", "--disable-background-networking", "--disable-component-update", "--disable-sync"];

/** Starts the headless Chromium that $CHROMIUM names, or else the one on PATH. The caller must `close()` it. */
export function launchChromium() {
  const candidates = (process.env.PATH ?? "").split(delimiter).flatMap((folder) => names.map((name) => join(folder, name)));
  const executablePath = process.env.CHROMIUM || candidates.find((path) => existsSync(path));
  if (!executablePath) throw new Error("the browser tests need Chromium: put it on PATH, or set CHROMIUM to its path");
  return chromium.launch({ executablePath, args: ["--disable-gpu", ...offline] });
}
