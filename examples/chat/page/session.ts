import { Client } from "@annal-project/client";

export const newGuest = () => `guest-${Math.floor(1000 + Math.random() * 9000)}`;

function rememberedGuest(): string {
  const guest = localStorage.getItem("chat.user") ?? newGuest();
  localStorage.setItem("chat.user", guest);
  return guest;
}

export const container = document.getElementById("app")!;
export const server = container.dataset.server!;

// The server is in open mode, so a name is enough. A real site passes `token`, a function that asks its backend for one.
export const user = new URLSearchParams(location.search).get("user") || rememberedGuest();
export const client = new Client(server, { user, storage: localStorage, maxBackoff: 500 });

export const problems = new EventTarget();

/** Makes a handler of failures that shows them at the top of the page. */
export const report = (what: string) => (error: Error) => void problems.dispatchEvent(new CustomEvent("problem", { detail: `${what}: ${error.message}` }));

export const notSent = (text: string) => report(`“${text.slice(0, 200)}” was not sent`);

// No promise waits for a write from before a reload.
client.on("dropped", (draft, error) => draft.restored && notSent(draft.text)(error));
