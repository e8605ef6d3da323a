// The state of a keyset and of its keys, in a few words.

import { badge, date, h, liveBadge } from "./dom.js";
import { newestOf, typeText } from "./key-types.js";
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

/** @param {Keyset} keyset @param {Status} status @returns {Warning[]} Those of `status`, as grave as they are for this keyset. */
export function warningsOf(keyset, { warnings, active }) {
  // The service cannot tell whether a key is meant to sign. Public keys are not, and a secret that is too short is.
  const meant = warnings.filter(({ code }) => code !== "cannotSign" || keyset.kind !== "publicKeys");
  /** @param {Warning} warning @returns {string} */
  const severityOf = ({ code, severity, message }) => {
    if (code !== "cannotSign") return severity;
    return message.startsWith(`'${active}' cannot`) ? "critical" : "warning";
  };
  return meant.map((warning) => ({ ...warning, severity: severityOf(warning) }));
}

/** @param {Keyset} keyset @param {Status} status @returns {boolean} Whether there is an active key, and it cannot sign. */
export function activeKeyFails(keyset, status) {
  return warningsOf(keyset, status).some(
    ({ code, severity }) => ["signingFails", "cannotSign"].includes(code) && severity === "critical",
  );
}

/** @param {Status} status @returns {import("./api.js").Span | undefined} The first that has not begun. */
export function nextGap({ timeline }) {
  return timeline.slice(1).find(({ kid }) => kid === null);
}

/** @param {Keyset} keyset @returns {string} Such as "2 key pairs (ES256, P-256)". */
export function contentsOf({ keys, kind }) {
  const newest = newestOf(keys);
  if (!newest) return "no keys";
  const noun = { secrets: "secret", publicKeys: "public key" }[kind ?? ""] ?? "key pair";
  const about = [typeText(newest), newest.certificate?.subject].filter(Boolean).join(", ");
  return `${keys.length} ${noun}${keys.length === 1 ? "" : "s"} (${about})`;
}

/** @param {Keyset} keyset @param {Status} status @returns {HTMLElement} */
export function healthBadges(keyset, status) {
  if (keyset.keys.length === 0) return badge("No keys yet", "plain");
  const warnings = warningsOf(keyset, status);
  const gap = nextGap(status);
  const signs = keyset.keys[0].use === "sig" && keyset.kind !== "publicKeys";
  /** @param {Warning} warning */
  const label = ({ code }) =>
    code === "gapAhead" && gap
      ? `${signs ? "Signing stops" : "Runs out"} on ${dateText(gap.from)}`
      : (LABELS[code] ?? code);
  const tones = new Map(warnings.map((warning) => [label(warning), toneOf(warning)]));
  const badges = [...tones].map(([text, tone]) => badge(text, tone));
  return h("div", { className: "badges" }, ...(badges.length > 0 ? badges : [liveBadge("Healthy")]));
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

/** @param {Status | undefined} status @returns {unknown} It stays the same while only time passes. */
export function essenceOf(status) {
  return [
    status?.timeline.map(({ kid, until }) => [kid, until]),
    status?.warnings.map(({ code, severity }) => [code, severity]),
  ];
}

/** @param {Keyset} keyset @param {Key} key @param {Status | null} status Null for a deleted keyset. @returns {HTMLElement} */
export function stateBadges(keyset, key, status) {
  if (key.status === "disabled") return badge("Disabled", "bad");
  if (!status) return badge("Enabled", "plain");
  const undated = keyset.keys.filter((it) => it.status === "enabled" && it.nbf === undefined && it.exp === undefined);
  const fallback = keyset.kind !== "publicKeys" && newestOf(undated) === key && badge("Fallback", "plain");
  const [{ from: now }, next] = status.timeline;
  /** @type {Child} */
  let turn = false;
  if (key.kid === status.active)
    turn = activeKeyFails(keyset, status) ? badge("Cannot sign", "bad") : liveBadge("Active");
  else if (status.timeline.some(({ kid }) => kid === key.kid))
    turn = badge(next.kid === key.kid ? "Next" : "Scheduled", "info");
  else if (!fallback && key.use === "enc") turn = badge("Decrypts only", "plain");
  else if (!fallback) turn = badge((key.trustedUntil ?? Infinity) > now ? "Verifies only" : "Expired", "plain");
  return h("div", { className: "badges" }, turn, fallback);
}
