// The service names the members of a request. Someone at a form knows only its labels.

import { spanText, timeText } from "./time.js";

/** @type {Record<string, string>} */
const LABELS = {
  accessKeys: "Access keys",
  addJti: "Add a token id",
  alias: "Alias",
  alsoPublish: "Also publish",
  audience: "Audience",
  caCertificate: "Certificate authority",
  certificate: "Certificate",
  dnsNames: "Host names",
  everySeconds: "New key every",
  exp: "Expires",
  exportable: "Exportable",
  id: "Name",
  issuer: "Issuer",
  jwks: "JWKS",
  jwksAccess: "Who may fetch the JWKS",
  jwksUri: "JWKS URL",
  kid: "Key id",
  limits: "Limits",
  match: "Match",
  maxLifetimeSeconds: "Tokens last at most",
  maxTokenLifetimeSeconds: "Longest token lifetime",
  nbf: "Not before",
  otherClaims: "Allow other claims",
  password: "Password",
  perSecond: "Tokens a second",
  provider: "New keys are made in",
  publishEncryptionKeys: "Publish encryption keys",
  role: "Role",
  rotation: "Rotation policy",
  "rotation.everySeconds": "New key every",
  subject: "Subject",
  validForSeconds: "Such a certificate lasts",
};
/** After these words, a name in quotes is the user's own and no member. */
const MEMBER = /(?<!(?:claim|kind|keyset|provider|key|named|rule|for) )'([\w.]+)'/g;
/** @type {[RegExp, string][]} */
const PHRASES = [
  [/^'key' /g, "the file "],
  [/^'k' /g, "the secret "],
  [/(?<=\b(?:use|with|to|or) )importKey(?![\w-])/g, "Upload"],
  [/(?<=\b(?:use|with|to|or) )uploadSecret(?![\w-])/g, "Manual"],
];

/** @param {string} message Of the service. @returns {string} */
export function inFormWords(message) {
  const reworded = PHRASES.reduce((text, [phrase, replacement]) => text.replaceAll(phrase, replacement), message);
  return reworded.replace(MEMBER, (quoted, name) => (Object.hasOwn(LABELS, name) ? `“${LABELS[name]}”` : quoted));
}

/** @param {unknown} one @param {unknown} other @returns {boolean} */
export function areEqual(one, other) {
  return JSON.stringify(one ?? null) === JSON.stringify(other ?? null);
}

/**
 * @param {Record<string, any>} before @param {Record<string, any>} after
 * @returns {string[]} A line for each member that differs.
 */
export function differences(before, after) {
  const names = Object.keys({ ...before, ...after }).filter((name) => !areEqual(before[name], after[name]));
  return names.map((name) => `${labelOf(name)}: ${valueText(name, before[name])} → ${valueText(name, after[name])}`);
}

/** @param {string} name @returns {string} */
function labelOf(name) {
  return Object.hasOwn(LABELS, name) ? LABELS[name] : name;
}

/** @param {string} name @param {any} value @returns {string} */
export function valueText(name, value) {
  if (value === null || value === undefined) return "not set";
  if (typeof value === "boolean") return value ? "on" : "off";
  if (typeof value === "number" && name.endsWith("Seconds")) return spanText(value);
  if (typeof value === "number" && ["nbf", "exp", "notBefore", "notAfter"].includes(name)) return timeText(value);
  if (Array.isArray(value) && value.every((item) => typeof item === "string")) return value.join(", ");
  if (!["limits", "rotation", "certificate"].includes(name))
    return typeof value === "string" ? value : JSON.stringify(value);
  const parts = Object.entries(value).map(([part, inner]) => `${labelOf(part)}: ${valueText(part, inner)}`);
  return `(${parts.join("; ") || "no claims"})`;
}
