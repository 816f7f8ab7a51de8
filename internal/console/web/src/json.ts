// Payloads are shown as they were stored, so a number that a double cannot hold keeps its digits.

const { rawJSON } = JSON as { rawJSON?: (text: string) => unknown };
const longNumber = /[:,[]\s*-?(?:[\d.]{16}|[\d.]+[eE][+-]?\d{3})/;

export function parseJSON(text: string): unknown {
  if (!rawJSON || !longNumber.test(text)) return JSON.parse(text);
  return JSON.parse(text, (_, value: unknown, context?: { source?: string }) => {
    const source = typeof value === "number" ? context?.source : undefined;
    return source && source !== String(value) && longNumber.test(`:${source}`) ? rawJSON(source) : value;
  });
}

export function printJSON(value: unknown, indent?: number): string {
  try {
    return JSON.stringify(value, null, indent) ?? "";
  } catch {
    return "(nested too deeply to show)";
  }
}

/** The members of a JSON object; anything else has none. */
export function members(value: unknown): Partial<Record<string, unknown>> {
  return typeof value === "object" && value !== null ? value : {};
}

export const textOf = (value: unknown) => (typeof value === "string" ? value : printJSON(value));
