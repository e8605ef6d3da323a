// The state of a keyset and of its keys, in a few words.

import { badge, date, h } from "./dom.js";
import { dateText, roughSpanText, spanText } from "./time.js";

/**
 * @typedef {import("./api.js").Key} Key
 * @typedef {import("./api.js").Keyset} Keyset
 * @typedef {import("./api.js").Status} Status
 * @typedef {import("./api.js").Warning} Warning
 * @typedef {import("./dom.js").Child} Child
 */

/** @type {Record<string, string>} */
const LABELS = {
  algorithmChange: "Algorithm changes",
  cannotSign: "Cannot sign",
  certificateExpires: "Certificate ends",
  jwksTooLarge: "JWKS too large",
  noActiveKey: "No active key",
  notPublished: "Keys left out",
  onFallback: "On fallback",
  providerUnavailable: "Provider unavailable",
  shortNotice: "Short notice",
  signingFails: "Signing fails",
};

/** @param {Warning} warning @returns {"bad" | "warn" | "plain"} */
export function toneOf({ severity }) {
  return severity === "critical" ? "bad" : severity === "warning" ? "warn" : "plain";
}

/** @param {Keyset} keyset @param {Status} status @returns {HTMLElement} */
export function healthBadges(keyset, status) {
  if (keyset.keys.length === 0) return badge("No keys yet", "plain");
  // Public keys are not meant to sign.
  const warnings = status.warnings.filter(({ code }) => code !== "cannotSign" || keyset.kind !== "publicKeys");
  const gap = status.timeline.find(({ kid }) => kid === null);
  const signs = keyset.keys[0].use === "sig" && keyset.kind !== "publicKeys";
  /** @param {Warning} warning */
  const label = ({ code }) =>
    code === "gapAhead" && gap
      ? `${signs ? "Signing stops" : "Runs out"} on ${dateText(gap.from)}`
      : (LABELS[code] ?? code);
  const tones = new Map(warnings.map((warning) => [label(warning), toneOf(warning)]));
  const badges = [...tones].map(([text, tone]) => badge(text, tone));
  return h("div", { className: "badges" }, ...(badges.length > 0 ? badges : [badge("Healthy", "good")]));
}

/** @param {Status} status @returns {Child} */
export function nextChange({ timeline: [current, next] }) {
  if (!next) return h("span", { className: "muted" }, "None planned");
  const what = `${next.kid === null ? "Runs out" : "Next key"} in ${roughSpanText(next.from - current.from)}`;
  return h("div", {}, what, h("small", {}, date(next.from)));
}

/** @param {Keyset} keyset @returns {string} */
export function rotationText({ rotation }) {
  return rotation ? `Every ${spanText(rotation.everySeconds)}` : "Off";
}

/** @param {Status | undefined} status @returns {string} It stays the same while only time passes. */
export function fingerprint(status) {
  const turns = status?.timeline.map(({ kid, until }) => [kid, until]);
  return JSON.stringify([turns, status?.warnings.map(({ code, severity }) => [code, severity])]);
}

/** @param {Key} key @param {Status | null} status @returns {HTMLElement} */
export function stateBadge(key, status) {
  if (key.status === "disabled") return badge("Disabled", "bad");
  if (!status) return badge("Enabled", "plain");
  const [{ from: now }, next] = status.timeline;
  if (key.kid === status.active) return badge("Active", "good");
  if (status.timeline.some(({ kid }) => kid === key.kid))
    return badge(next.kid === key.kid ? "Next" : "Scheduled", "info");
  if (key.use === "enc") return badge("Decrypts only", "plain");
  return badge((key.trustedUntil ?? Infinity) > now ? "Verifies only" : "Expired", "plain");
}
