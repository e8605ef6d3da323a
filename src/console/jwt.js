// Reading what a token says of itself. None of it is true until the service has verified it.

import { parseExactly } from "./api.js";

/** @param {Uint8Array} bytes @returns {string} */
export function base64url(bytes) {
  return btoa(String.fromCharCode(...bytes))
    .replaceAll("+", "-")
    .replaceAll("/", "_")
    .replaceAll("=", "");
}

/** @param {string} text In base64url. @returns {Uint8Array} */
export function bytesOf(text) {
  return Uint8Array.from(atob(text.replaceAll("-", "+").replaceAll("_", "/")), (char) => char.charCodeAt(0));
}

/** @param {string} [part] @returns {Record<string, any> | null} Null unless it holds a JSON object. */
export function decodePart(part = "") {
  try {
    const text = new TextDecoder().decode(bytesOf(part));
    return text.trimStart().startsWith("{") ? parseExactly(text) : null;
  } catch {
    return null;
  }
}

/** @param {string} pasted From a header, a JSON file or a terminal that wraps lines. @returns {string} */
export function bareToken(pasted) {
  const unquoted = pasted.replace(/["'`“”‘’\u200b\ufeff]/g, "").trim();
  return unquoted.replace(/^(authorization:\s*)?bearer\s/i, "").replace(/\s/g, "");
}
