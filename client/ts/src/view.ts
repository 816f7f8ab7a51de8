import type { Client } from "./client.js";
import { asError, hasReason } from "./errors.js";

/**
 * State that follows the server for as long as it has a listener. It has the shape that React's useSyncExternalStore takes,
 * and suits any other framework too.
 */
export abstract class View<State extends { error?: Error | undefined }> {
  readonly #initial: State;
  readonly #listeners = new Set<() => void>();
  #state: State;
  #controller: AbortController | undefined;
  #noticeDue = false;

  constructor(initial: State) {
    this.#initial = this.#state = initial;
  }

  /** The same object until something changes. */
  readonly getSnapshot = (): State => this.#state;

  /** Calls `listener` after changes, until the function returned is called. */
  readonly subscribe = (listener: () => void): (() => void) => {
    const call = () => listener();
    if (this.#listeners.add(call).size === 1) this.#start();
    return () => {
      if (!this.#listeners.delete(call) || this.#listeners.size > 0) return;
      this.#controller?.abort();
      this.#state = this.#initial;
    };
  };

  /** Keeps the state up to date until the signal aborts. */
  protected abstract follow(signal: AbortSignal): Promise<void>;

  /** Listeners hear once of all that arrives together. */
  protected update(signal: AbortSignal, changes: Partial<State>): void {
    if (signal.aborted) return;
    this.#state = { ...this.#state, ...changes };
    if (this.#noticeDue) return;
    this.#noticeDue = true;
    setTimeout(() => {
      this.#noticeDue = false;
      for (const listener of [...this.#listeners]) listener();
    });
  }

  #start(): void {
    const { signal } = (this.#controller = new AbortController());
    this.follow(signal).catch((error: unknown) => {
      if (!hasReason(error, "closed")) this.update(signal, { error: asError(error) } as Partial<State>);
    });
  }
}

const views = new WeakMap<Client, Map<string, WeakRef<object>>>();
const forget = new FinalizationRegistry<() => void>((remove) => remove());

/** Gives everyone who asks the same view, since a client can subscribe to a name only once. */
export function shared<V extends object>(client: Client, key: string, make: () => V): V {
  const byKey = views.get(client) ?? new Map<string, WeakRef<object>>();
  const found = byKey.get(key)?.deref() as V | undefined;
  if (found) return found;
  const view = make();
  views.set(client, byKey.set(key, new WeakRef(view)));
  forget.register(view, forgetter(byKey, key));
  return view;
}

// Made apart from `shared`, so that it does not keep the view alive.
const forgetter = (byKey: Map<string, WeakRef<object>>, key: string) => () => byKey.get(key)?.deref() ?? byKey.delete(key);
