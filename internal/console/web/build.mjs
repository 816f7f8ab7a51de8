// Builds ../assets, which is committed so that "go install" needs no Node.
// With --check it writes nothing, and fails if those files differ from their source.
import { mkdir, readdir, readFile, rm, writeFile } from "node:fs/promises";
import { basename, join } from "node:path";
import { fileURLToPath } from "node:url";
import { build } from "esbuild";

const web = fileURLToPath(new URL(".", import.meta.url));
const assets = join(web, "../assets");
const bundled = ["preact", "@dagrejs/dagre", "@dagrejs/graphlib"];

async function licences() {
  const notices = bundled.map(async (name) => {
    const folder = join(web, "../../../node_modules", name);
    const { version } = JSON.parse(await readFile(join(folder, "package.json"), "utf8"));
    return `${name} ${version}\n\n${(await readFile(join(folder, "LICENSE"), "utf8")).trim()}\n`;
  });
  return ["console.js includes these libraries.\n", ...(await Promise.all(notices))].join("\n----\n\n");
}

async function compile() {
  const { outputFiles, metafile } = await build({
    absWorkingDir: web,
    entryPoints: [{ in: "src/main.tsx", out: "console" }, { in: "styles/index.css", out: "console" }],
    outdir: assets,
    bundle: true,
    minify: true,
    format: "esm",
    target: ["chrome123", "firefox124", "safari17.5"],
    legalComments: "none",
    banner: { js: "/*! Includes libraries whose notices are in licenses.txt. */" },
    metafile: true,
    write: false,
  });
  const unlisted = Object.keys(metafile.inputs).find((path) => path.includes("node_modules/") && !bundled.some((name) => path.includes(`node_modules/${name}/`)));
  if (unlisted) throw new Error(`${unlisted} is bundled without its licence: add its package to "bundled"`);
  const files = new Map(outputFiles.map((file) => [basename(file.path), file.text]));
  for (const name of ["index.html", "icon.svg"]) files.set(name, await readFile(join(web, name), "utf8"));
  return files.set("licenses.txt", await licences());
}

const files = await compile();
const present = await readdir(assets).catch(() => []);
if (process.argv.includes("--check")) {
  for (const name of new Set([...files.keys(), ...present])) {
    if (files.get(name) === (await readFile(join(assets, name), "utf8").catch(() => null))) continue;
    console.error(`internal/console/assets/${name} differs from its source: run node internal/console/web/build.mjs`);
    process.exitCode = 1;
  }
} else {
  await mkdir(assets, { recursive: true });
  for (const [name, text] of files) await writeFile(join(assets, name), text);
  for (const name of present) if (!files.has(name)) await rm(join(assets, name));
}
