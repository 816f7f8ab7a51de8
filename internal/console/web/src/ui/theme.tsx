import { useState } from "preact/hooks";
import { remembered } from "../store";
import { Icon } from "./icon";

const next = { system: "light", light: "dark", dark: "system" } as const;
const saved = remembered("localStorage", "annal.theme");
const page = document.documentElement.dataset;
page.theme = saved.get();

export function ThemeButton() {
  const [theme, setTheme] = useState<keyof typeof next>(page.theme === "light" || page.theme === "dark" ? page.theme : "system");
  const change = () => {
    saved.set((page.theme = next[theme]));
    setTheme(next[theme]);
  };
  return <button class="quiet" title={`Theme: ${theme}`} aria-label={`Theme: ${theme}`} onClick={change}><Icon name={theme} /></button>;
}
