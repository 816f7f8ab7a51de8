import { useEffect, useRef } from "preact/hooks";
import { signIn } from "../api";
import { useAction } from "../hooks";
import { Icon } from "../ui/icon";
import { Command, Problem } from "../ui/states";
import { Text } from "../ui/text";

export function SignIn({ notice }: { notice?: string }) {
  const input = useRef<HTMLInputElement>(null);
  const action = useAction();
  useEffect(() => input.current?.select(), [notice]);
  const submit = (event: Event) => {
    event.preventDefault();
    action.run(() => signIn(input.current?.value.trim().replace(/^Bearer /i, "") ?? ""));
  };
  return (
    <main class="signin">
      <form class="card" onSubmit={submit}>
        <img src="icon.svg" alt="" width="40" height="40" />
        <h1>Sign in to Annal</h1>
        {/* The field has no name, so that no submission could put it in a URL. */}
        <label>Token or API key<input ref={input} type="password" autocomplete="off" required /></label>
        {action.error && action.error.status !== 401 ? <Problem error={action.error} /> : notice && <div class="note bad" role="alert"><Icon name="lock" /><Text value={notice} /></div>}
        <button class="primary" disabled={action.busy}>Sign in</button>
        <p>It is kept in this tab until you sign out or close it. Use the key that <code>annal init</code> printed, or make a token beside the server's configuration:</p>
        <Command value="annal token NAME --admin" />
      </form>
    </main>
  );
}
