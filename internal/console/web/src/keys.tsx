import { useEffect, useRef } from "preact/hooks";
import { go, link } from "./router";
import { Icon } from "./ui/icon";

const general = [
  ["j / k", "Next or previous row"],
  ["Enter", "Open the row"],
  ["/", "Filter, or jump in a channel"],
  ["Esc", "Leave a field, or close the details"],
  ["?", "This list"],
];

/** The elements of the main pane, or if it has none of the list beside it. */
function find(selector: string): HTMLElement[] {
  const within = (scope: string) => [...document.querySelectorAll<HTMLElement>(`${scope} ${selector}`)].filter((element) => element.offsetParent);
  const main = within(".page");
  return main.length > 0 ? main : within("main");
}

function moveFocus(by: number): void {
  const rows = find("[data-row]");
  const index = rows.findIndex((row) => row === document.activeElement);
  const inView = rows.filter((row) => row.getBoundingClientRect().top > 100 && row.getBoundingClientRect().bottom < innerHeight);
  (index < 0 ? (inView.at(by > 0 ? 0 : -1) ?? rows[0]) : rows[index + by])?.focus();
}

export function Shortcuts({ sections }: { sections: { name: string; title: string; key: string }[] }) {
  const dialog = useRef<HTMLDialogElement>(null);
  useEffect(() => {
    let previous = "";
    function onKey(event: KeyboardEvent) {
      const { key, target } = event;
      if (event.ctrlKey || event.metaKey || event.altKey || dialog.current?.open) return;
      if (target instanceof HTMLElement && target.matches("input, textarea, select")) {
        if (key === "Escape") target.blur();
        return;
      }
      const section = previous === "g" && sections.find((section) => section.key === key);
      previous = key;
      if (section) go(link([section.name]));
      else if (key === "j" || key === "k") moveFocus(key === "j" ? 1 : -1);
      else if (key === "/") find("[role=search] input")[0]?.focus();
      else if (key === "Escape") document.querySelector<HTMLElement>("[data-close]")?.click();
      else if (key === "?") dialog.current?.showModal();
      else return;
      event.preventDefault();
    }
    addEventListener("keydown", onKey);
    return () => removeEventListener("keydown", onKey);
  }, [sections]);
  return (
    <>
      <button class="quiet" title="Keyboard shortcuts" aria-label="Keyboard shortcuts" onClick={() => dialog.current?.showModal()}><Icon name="keyboard" /></button>
      <dialog ref={dialog} aria-label="Keyboard shortcuts">
        <header>
          <h2>Keyboard shortcuts</h2>
          <button class="quiet" aria-label="Close" onClick={() => dialog.current?.close()}><Icon name="close" /></button>
        </header>
        <dl>
          {[...sections.map(({ key, title }) => [`g ${key}`, title]), ...general].map(([keys, meaning]) => (
            <div key={keys}><dt><kbd>{keys}</kbd></dt><dd>{meaning}</dd></div>
          ))}
        </dl>
        <a href="licenses.txt">Licences of the bundled libraries</a>
      </dialog>
    </>
  );
}
