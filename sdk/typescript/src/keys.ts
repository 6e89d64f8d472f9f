import { TidemarkError } from "./errors.js";

export const longestKey = 1024;

const encoder = new TextEncoder();

export function utf8(text: string): Uint8Array<ArrayBuffer> {
  return encoder.encode(text);
}

/** Refuses what a URL or JSON would silently turn into another key, and all else that a node would refuse. */
export function checkKey(key: string): void {
  if (typeof key !== "string" || key === "" || utf8(key).length > longestKey || /[\p{Cc}\p{Cs}]|(^|\/)\.\.?(\/|$)/u.test(key)) {
    throw new TidemarkError(
      "invalid_key",
      `${JSON.stringify(key)?.slice(0, 80)} is no key: give 1 to ${longestKey} bytes of Unicode, with no control character and no "." or ".." segment`,
    );
  }
}

/** Refuses a prefix or a bound with half a surrogate pair, which a URL cannot hold and JSON would turn into another character. */
export function checkUnicode(text: string): void {
  if (/\p{Cs}/u.test(text))
    throw new TidemarkError("invalid_key", `${JSON.stringify(text).slice(0, 80)} is no part of a key: it has half a surrogate pair`);
}

/** Orders keys by their UTF-8 bytes, as the store does. `<` would put an emoji before U+E000. */
export function compareKeys(a: string, b: string): number {
  for (let i = 0; i < a.length && i < b.length; i++) {
    if (a.charCodeAt(i) !== b.charCodeAt(i)) return (a.codePointAt(i) ?? 0) - (b.codePointAt(i) ?? 0);
  }
  return a.length - b.length;
}
