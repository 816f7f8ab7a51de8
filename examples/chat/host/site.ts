import { readFile } from "node:fs/promises";
import { createServer, type IncomingMessage, type Server } from "node:http";
import type { Annal } from "./annal.js";

type Answer = [status: number, type: string, body: string];

const file = (path: string) => readFile(new URL(path, import.meta.url), "utf8");
const json = (value: unknown): Answer => [200, "application/json", JSON.stringify(value)];

/** Serves the page and its two controls. Messages do not pass through here: the page talks to Annal directly. */
export function createSite(annal: Annal): Server {
  return createServer((request, response) => {
    void route(request, annal)
      .catch((error: Error): Answer => [500, "text/plain", error.message])
      .then(([status, type, body]) => {
        response.writeHead(status, {
          "Content-Type": `${type}; charset=utf-8`,
          "Content-Security-Policy": `default-src 'self'; connect-src 'self' ws://${annal.address}; img-src data:; frame-ancestors 'none'`,
          "X-Content-Type-Options": "nosniff",
          "Cache-Control": "no-store",
        });
        response.end(body);
      });
  });
}

async function route({ method, url = "", headers, socket }: IncomingMessage, annal: Annal): Promise<Answer> {
  // The first check stops a name that someone has pointed at this machine, and the second any page but this one.
  const ownHosts = ["127.0.0.1", "localhost"].map((name) => new URL(`http://${name}:${socket.localPort}`).host);
  if (!ownHosts.includes(headers.host ?? "")) return [403, "text/plain", "the Host must be localhost or 127.0.0.1"];
  if (method !== "GET" && headers.origin !== `http://${headers.host}`) return [403, "text/plain", "only the chat's own page may do this"];

  switch (`${method} ${url.split("?")[0]}`) {
    case "GET /":
      return [200, "text/html", (await file("../page/index.html")).replace("ANNAL_ADDRESS", annal.address)];
    case "GET /page.js":
      return [200, "text/javascript", await file("page.js")];
    case "GET /style.css":
      return [200, "text/css", await file("style.css")];
    case "POST /server/kill":
      return json({ pid: await annal.kill("SIGKILL") });
    case "POST /server/start":
      return json({ pid: await annal.start() });
    default:
      return [404, "text/plain", "not found"];
  }
}
