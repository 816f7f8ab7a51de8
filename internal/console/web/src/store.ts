import { useLayoutEffect, useReducer } from "preact/hooks";

/** Something that changes outside the components that show it. */
export class Observable {
  readonly listeners = new Set<() => void>();
  #scheduled = false;

  protected changed(): void {
    for (const listener of this.listeners) listener();
  }

  /** Tells of any number of changes at most 20 times a second. */
  protected changedSoon(): void {
    if (this.#scheduled) return;
    this.#scheduled = true;
    setTimeout(() => {
      this.#scheduled = false;
      this.changed();
    }, 50);
  }
}

export class Store<T> extends Observable {
  constructor(public value: T) {
    super();
  }

  set(value: T): void {
    if (value === this.value) return;
    this.value = value;
    this.changed();
  }
}

/** Renders the component again whenever `source` changes. */
export function useObserved<T extends Observable>(source: T): T {
  const [, render] = useReducer<number, void>((count) => count + 1, 0);
  useLayoutEffect(() => {
    const listener = () => render();
    source.listeners.add(listener);
    return () => void source.listeners.delete(listener);
  }, [source]);
  return source;
}

/** Browsers may be set to refuse storage, and then nothing is remembered. */
export function remembered(where: "localStorage" | "sessionStorage", key: string) {
  return {
    get(): string {
      try {
        return window[where].getItem(key) ?? "";
      } catch {
        return "";
      }
    },
    set(value: string): void {
      try {
        if (value) window[where].setItem(key, value);
        else window[where].removeItem(key);
      } catch {
        return;
      }
    },
  };
}
