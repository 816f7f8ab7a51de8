// Components that use the same channel, run or pattern share one subscription, which ends when the last unmounts.
import { useCallback, useMemo, useSyncExternalStore } from "react";
import { channelView, type ChannelState } from "./channel-view.js";
import type { Client } from "./client.js";
import { inboxView, type InboxState } from "./inbox-view.js";
import { runView, type RunProgress } from "./run-view.js";
import type { ClientState } from "./session.js";
import type { View } from "./view.js";

const useView = <State extends object>(view: View<State>) => useSyncExternalStore(view.subscribe, view.getSnapshot, view.getSnapshot);

/** Whether the client is connected, and if not, why. */
export function useConnection(client: Client): ClientState {
  const subscribe = useCallback((listener: () => void) => client.on("state", listener), [client]);
  const getState = () => client.state;
  return useSyncExternalStore(subscribe, getState, getState);
}

/** A channel's messages with edits and deletions applied, the unsent ones, and its members. */
export function useChannel(client: Client, channel: string): ChannelState & { loadOlder: () => Promise<void> } {
  const view = useMemo(() => channelView(client, channel), [client, channel]);
  const state = useView(view);
  return useMemo(() => ({ ...state, loadOlder: view.loadOlder }), [state, view]);
}

/** A run's state, its text so far and its tool calls. */
export function useRun(client: Client, runId: string): RunProgress {
  return useView(useMemo(() => runView(client, runId), [client, runId]));
}

/** The unread count and last message of each channel that matches a pattern. */
export function useInbox(client: Client, pattern: string): InboxState {
  return useView(useMemo(() => inboxView(client, pattern), [client, pattern]));
}
