import { useConnection, useInbox } from "@annal-project/client/react";
import { StrictMode, useEffect, useState, useSyncExternalStore } from "react";
import { createRoot } from "react-dom/client";
import { Room } from "./room.js";
import { client, container, newGuest, problems, report, server, user } from "./session.js";

const rooms = ["general", "random"];
const otherGuest = newGuest();

function onHashChange(listener: () => void) {
  addEventListener("hashchange", listener);
  return () => removeEventListener("hashchange", listener);
}

function App() {
  const hash = useSyncExternalStore(onHashChange, () => location.hash);
  const room = rooms.find((name) => `#${name}` === hash) ?? "general";
  const { channels } = useInbox(client, "room.*");

  return (
    <>
      <aside>
        <h1>Annal chat</h1>
        <nav aria-label="Rooms">
          {rooms.map((name) => {
            const unread = name === room ? 0 : (channels.find(({ channel }) => channel === `room.${name}`)?.unread ?? 0);
            return (
              <a key={name} href={`#${name}`} aria-current={name === room ? "page" : undefined}>
                # {name} {unread > 0 && <span className="unread">{unread}</span>}
              </a>
            );
          })}
        </nav>
        <ServerControl />
        <footer>
          <span>
            You are <b>{user}</b>
          </span>
          <a href={`?user=${otherGuest}${hash}`} target="_blank">
            Open as another guest
          </a>
          <a href={`http://${server}/console/`} target="_blank">
            Open the console
          </a>
        </footer>
      </aside>
      <main>
        <Problem />
        <Room key={room} name={room} />
      </main>
    </>
  );
}

function Problem() {
  const [problem, setProblem] = useState("");
  useEffect(() => {
    const show = (event: Event) => setProblem((event as CustomEvent<string>).detail);
    problems.addEventListener("problem", show);
    return () => problems.removeEventListener("problem", show);
  }, []);
  if (!problem) return null;
  return (
    <p className="problem" role="alert">
      <span>{problem}</span> <button onClick={() => setProblem("")}>Dismiss</button>
    </p>
  );
}

function ServerControl() {
  const { status, error } = useConnection(client);
  const [note, setNote] = useState("");
  const up = status !== "reconnecting";

  async function control(verb: "kill" | "start") {
    const response = await fetch(`/server/${verb}`, { method: "POST" });
    if (!response.ok) throw new Error(await response.text());
    const { pid } = (await response.json()) as { pid?: number };
    if (pid) setNote(verb === "kill" ? `Process ${pid} got SIGKILL.` : `Restarted as process ${pid}.`);
  }
  const press = () => void control(up ? "kill" : "start").catch(report("The server could not be controlled"));

  return (
    <section className={`server ${status}`} aria-label="Server">
      <h2 role="status">{{ connecting: "Connecting", connected: "Server is up", reconnecting: "Server is down", closed: "Refused" }[status]}</h2>
      <p>{status === "closed" ? error?.message : up ? "Crash it in mid-answer. Nothing will be lost." : "Keep typing, or reload. What you send waits in this browser."}</p>
      <button onClick={press}>{up ? "Kill the server" : "Start the server"}</button>
      {note && <small>{note}</small>}
    </section>
  );
}

createRoot(container).render(
  <StrictMode>
    <App />
  </StrictMode>,
);
