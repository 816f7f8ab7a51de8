import { setTimeout as sleep } from "node:timers/promises";
import type { Job } from "@annal-project/client";

const lastNumber = 100;

/** Plays a fixed script. To use a model instead, write its chunks here: nothing about crashes belongs in a handler. */
export async function playScript(job: Job, pace: number, afterParagraph?: () => Promise<unknown>): Promise<void> {
  const counting = Array.from({ length: lastNumber }, (_, n) => n + 1).join(" ");
  const script =
    `I am a script, not a model, so all I can do for ${job.task.sender} is count. ` +
    `Kill the server or reload the page while I do, and look for a number that is missing or repeated.\n\n${counting}\n\n` +
    `That was ${lastNumber} numbers, each on disk before you saw it.`;
  for (const paragraph of script.split(/(?<=\n\n)/)) {
    for (const word of paragraph.split(/(?<=\s)(?=\S)/)) {
      await job.write(word);
      await sleep(pace, undefined, { signal: job.signal });
    }
    await afterParagraph?.();
  }
}
