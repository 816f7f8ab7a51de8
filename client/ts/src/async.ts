/** The longest wait that setTimeout takes. It runs a longer one at once. */
export const maxDelay = 2 ** 31 - 1;

export type Timer = ReturnType<typeof setTimeout>;

/** Wakes everything that waits for it. Waiters check their condition again. */
export class Wakeup {
  #next: Deferred<void> | undefined;

  next(): Promise<void> {
    return (this.#next ??= new Deferred()).promise;
  }

  fire(): void {
    this.#next?.resolve();
    this.#next = undefined;
  }
}

/** A promise that is settled from outside, and that may fail with nobody waiting. */
export class Deferred<T> {
  resolve!: (value: T) => void;
  reject!: (error: Error) => void;
  readonly promise = new Promise<T>((resolve, reject) => {
    this.resolve = resolve;
    this.reject = reject;
  });

  constructor() {
    this.promise.catch(() => {});
  }
}

/** Calls `listener` if the signal aborts, until the function returned is called. */
export function onAbort(signal: AbortSignal | undefined, listener: (reason: Error) => void): () => void {
  const call = () => listener(signal?.reason as Error);
  signal?.addEventListener("abort", call, { once: true });
  return () => signal?.removeEventListener("abort", call);
}

/** Calls listeners after the current step, so that one that throws or calls back cannot disturb the client. */
export class Emitter<Events extends { [Name in keyof Events]: unknown[] }> {
  readonly #listeners = new Map<keyof Events, Set<(...args: never) => void>>();

  on<Name extends keyof Events>(name: Name, listener: (...args: Events[Name]) => void): () => void {
    const listeners = this.#listeners.get(name) ?? new Set();
    this.#listeners.set(name, listeners.add(listener));
    return () => void listeners.delete(listener);
  }

  emit<Name extends keyof Events>(name: Name, ...args: Events[Name]): void {
    const listeners = this.#listeners.get(name) as Set<(...args: Events[Name]) => void> | undefined;
    listeners?.forEach((listener) => queueMicrotask(() => listeners.has(listener) && listener(...args)));
  }
}
