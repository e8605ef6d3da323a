// Limits on what a caller may sign, and other members that are edited as JSON.

import { field } from "./dialog.js";
import { badge, h } from "./dom.js";

/** @typedef {import("./api.js").Limits} Limits */

const EXAMPLE = `{
  "claims": { "sub": { "oneOf": ["user:*"] } },
  "maxLifetimeSeconds": 300
}`;

/**
 * The function that comes with the field gives its text, or "null" if it is empty. The text is sent as it was typed, so
 * that the service sees a repeated member or a long number, which the browser's parser would hide.
 * @param {string} label @param {object | undefined} value @param {string} hint @param {string} [placeholder]
 * @returns {[HTMLElement, () => string]}
 */
export function jsonField(label, value, hint, placeholder = "") {
  const text = value ? JSON.stringify(value, null, 2) : "";
  const rows = Math.min(12, Math.max(4, text.split("\n").length));
  const control = h("textarea", { value: text, placeholder, rows, spellcheck: false });
  const read = () => {
    const typed = control.value.trim();
    if (typed === "") return "null";
    try {
      if (!typed.startsWith("{")) throw new Error("it must begin with {");
      JSON.parse(typed);
    } catch (error) {
      throw new Error(`${label}: not a JSON object: ${error instanceof Error ? error.message : error}`, {
        cause: error,
      });
    }
    return typed;
  };
  return [field(label, control, hint), read];
}

/** @param {Limits} [limits] @returns {[HTMLElement, () => string]} */
export function limitsField(limits) {
  return jsonField("Limits", limits, "What it may sign, as JSON. Empty lets it sign anything.", EXAMPLE);
}

/** @param {object} members @param {Record<string, string>} asText Members that are JSON already. @returns {string} */
export function bodyWith(members, asText) {
  const written = Object.entries(members).map(([name, value]) => [name, JSON.stringify(value)]);
  const all = [...written, ...Object.entries(asText)];
  return `{${all.map(([name, text]) => `"${name}": ${text}`).join(", ")}}`;
}

/**
 * For a new access key or a rule, where a null gets a warning.
 * @param {string} limits As JSON.
 * @returns {Record<string, string>}
 */
export function limitsUnlessEmpty(limits) {
  return limits === "null" ? {} : { limits };
}

/** @param {Limits} [limits] @returns {HTMLElement} */
export function limitsSummary(limits) {
  if (!limits) return badge("Signs anything", "plain");
  const summary = h("summary", {}, badge("Limited", "good"));
  return h("details", {}, summary, h("code", { className: "wraps" }, JSON.stringify(limits)));
}
