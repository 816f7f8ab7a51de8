import type { ComponentChildren, FunctionComponent } from "preact";
import { useEffect, useErrorBoundary } from "preact/hooks";
import { needsCredentials, reachable, session, signIn, signOut } from "./api";
import { reveal } from "./content";
import { useLoad } from "./hooks";
import { Shortcuts } from "./keys";
import { link, type Route, route } from "./router";
import { samples, startSampling } from "./samples";
import { useObserved } from "./store";
import type { Me } from "./types";
import { Icon, type IconName } from "./ui/icon";
import { Empty, Problem } from "./ui/states";
import { Text } from "./ui/text";
import { ThemeButton } from "./ui/theme";
import { Channels } from "./views/channels";
import { Connections } from "./views/connections";
import { Log } from "./views/log";
import { Machines } from "./views/machines";
import { Clients } from "./views/mdp";
import { Runs } from "./views/runs";
import { SignIn } from "./views/signin";
import { Statistics } from "./views/statistics";

interface Section {
  name: IconName;
  title: string;
  /** Follows "g" on the keyboard. */
  key: string;
  View: FunctionComponent<Route>;
  forAdmins?: boolean;
}

const sections: Section[] = [
  { name: "channels", title: "Channels", key: "c", View: Channels },
  { name: "runs", title: "Runs", key: "r", View: Runs },
  { name: "log", title: "Log", key: "l", View: Log, forAdmins: true },
  { name: "machines", title: "Machines", key: "m", View: Machines },
  { name: "mdp", title: "MDP clients", key: "d", View: Clients },
  { name: "connections", title: "Connections", key: "n", View: Connections, forAdmins: true },
  { name: "statistics", title: "Statistics", key: "s", View: Statistics, forAdmins: true },
];

export function App() {
  const start = useLoad(() => signIn(), []);
  const known = useObserved(session).value;
  if (!known) return <Problem error={start.error} />;
  return known.me ? <Shell me={known.me} /> : <SignIn notice={known.notice} />;
}

function Shell({ me }: { me: Me }) {
  const { path, query } = useObserved(route).value;
  const section = sections.find(({ name }) => name === (path[0] ?? "channels"));
  useEffect(() => (me.admin ? startSampling() : undefined), [me]);
  useEffect(() => {
    document.title = [path[1] && reveal(path[1]), section?.title, "Annal"].filter(Boolean).join(" · ");
    return () => void (document.title = "Annal");
  }, [section, path[1]]);
  return (
    <div class="shell">
      <button class="skip" onClick={() => document.querySelector("main")?.focus()}>Skip to content</button>
      <aside class="rail">
        <a class="brand" href="#/"><img src="icon.svg" alt="" width="24" height="24" /><span>Annal</span></a>
        <nav aria-label="Sections">
          {sections.map(({ name, title, forAdmins }) => (
            <a key={name} href={link([name])} title={title} aria-current={name === section?.name && "page"}>
              <Icon name={name} />
              <span>{title}</span>
              {forAdmins && !me.admin && <Icon name="lock" />}
            </a>
          ))}
        </nav>
        <footer>
          <div class="who">
            <strong><Text value={me.id} /></strong>
            <small>{needsCredentials ? (me.admin ? "Admin" : "Not an admin") : "Open mode"}</small>
          </div>
          <ThemeButton />
          <Shortcuts sections={sections} />
          {needsCredentials && <button class="quiet" title="Sign out" aria-label="Sign out" onClick={() => signOut()}><Icon name="leave" /></button>}
        </footer>
      </aside>
      <main tabIndex={-1}>
        <Trouble />
        {!section ? (
          <Empty icon="search" title="There is no such page">Choose a section from the menu.</Empty>
        ) : section.forAdmins && !me.admin ? (
          <Empty icon="lock" title="This page is for admins" command="annal token NAME --admin">
            It shows other people's activity. You can still see the channels, runs, machines and MDP clients that your rights cover.
          </Empty>
        ) : (
          <Contained key={section.name} path={path}><section.View path={path.slice(1)} query={query} /></Contained>
        )}
      </main>
    </div>
  );
}

function Trouble() {
  const online = useObserved(reachable).value;
  const failure = useObserved(samples).value.at(-1)?.stats.failure;
  if (online && !failure) return null;
  return <div class="trouble" role="alert">{online ? `Writes are refused: ${failure}` : "The server cannot be reached. Trying again…"}</div>;
}

/** Keeps the menu working if a view fails on data that it did not expect. */
function Contained({ path, children }: { path: string[]; children: ComponentChildren }) {
  const [error, reset] = useErrorBoundary((error) => console.error(error)) as [unknown, () => void];
  useEffect(() => (error ? reset : undefined), [error, path]);
  return error ? <Empty icon="alert" title="The console could not show this">{error instanceof Error && error.message}</Empty> : <>{children}</>;
}
