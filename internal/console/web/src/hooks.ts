import { useEffect, useState } from "preact/hooks";
import { asRefusal, type Refusal } from "./api";

/** How often a list is read again. Each read is a record in the log, so not very. */
export const listRefresh = 5000;
const retryDelay = 2000;

export interface Loaded<T> {
  value?: T;
  error?: Refusal;
  reload: () => void;
}

/** Loads what `inputs` name: again every `refresh` ms while the tab is shown, and after a temporary failure. */
export function useLoad<T>(load: (signal: AbortSignal) => Promise<T>, inputs: unknown[], refresh?: number): Loaded<T> {
  const key = JSON.stringify(inputs);
  const [state, setState] = useState<{ key?: string; value?: T; error?: Refusal }>({});
  const [round, setRound] = useState(0);
  useEffect(() => {
    const stop = new AbortController();
    let timer: number | undefined;
    const later = (delay: number) => (timer = setTimeout(() => void (document.hidden ? later(500) : run()), delay));
    async function run() {
      try {
        const value = await load(stop.signal);
        if (stop.signal.aborted) return;
        setState({ key, value });
        if (refresh) later(refresh);
      } catch (thrown) {
        if (stop.signal.aborted) return;
        const error = asRefusal(thrown);
        setState((old) => ({ key, error, value: old.key === key && error.temporary ? old.value : undefined }));
        if (error.temporary) later(retryDelay);
      }
    }
    void run();
    return () => {
      stop.abort();
      clearTimeout(timer);
    };
  }, [key, round]);
  return { ...(state.key === key && state), reload: () => setRound((count) => count + 1) };
}

/** The state of something that a button does. */
export function useAction() {
  const [state, setState] = useState<{ busy?: boolean; error?: Refusal }>({});
  const run = (action: () => Promise<unknown>) => {
    if (state.busy) return;
    setState({ busy: true });
    action().then(
      () => setState({}),
      (error: unknown) => setState({ error: asRefusal(error) }),
    );
  };
  return { ...state, run };
}

/** The time, renewed every `interval` ms if one is given. */
export function useNow(interval?: number): number {
  const [, tick] = useState(0);
  useEffect(() => {
    const timer = interval && setInterval(() => tick(Date.now()), interval);
    return () => clearInterval(timer);
  }, [interval]);
  return Date.now();
}
