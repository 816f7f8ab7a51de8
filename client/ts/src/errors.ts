/** A refusal by the server, or a failure that the client found itself. Tell them apart by `reason`. */
export class AnnalError extends Error {
  override name = "AnnalError";

  constructor(
    /** Such as `forbidden` or `seq_conflict`. */
    readonly reason: string,
    message: string,
    /** The HTTP status that goes with the reason, or 0 if there is none. */
    readonly code = 0,
    options?: ErrorOptions,
  ) {
    super(message, options);
  }
}

export const badRequest = (message: string) => new AnnalError("bad_request", message, 400);

export const closedError = () => new AnnalError("closed", "the client is closed");

export const hasReason = (error: unknown, ...reasons: string[]) => error instanceof AnnalError && reasons.includes(error.reason);

export const asError = (thrown: unknown) => (thrown instanceof Error ? thrown : new Error(String(thrown)));

/** Returns an option's value if it is a whole number within bounds. */
export function checkRange(name: string, value: number, least: number, most: number): number {
  if (Number.isInteger(value) && value >= least && value <= most) return value;
  throw badRequest(`${name} is ${value}; it must be a whole number from ${least} to ${most}`);
}
