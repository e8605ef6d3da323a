// A picture of what lies ahead for each key. Who is active when comes from the service; the rule is not repeated here.
// Nothing records who was active in the past, so all that is drawn of it is since when a key has been in the keyset.

import { h, identifier } from "./dom.js";
import { activeKeyFails } from "./health.js";
import { dateText } from "./time.js";

/**
 * @typedef {import("./api.js").Key} Key
 * @typedef {import("./api.js").Keyset} Keyset
 * @typedef {import("./api.js").Span} Span
 * @typedef {"past" | "published" | "active" | "failing" | "trusted" | "disabled" | "gap"} Phase
 * @typedef {{ phase: Phase, from: number, until: number }} Bar
 */

/** @param {Keyset} keyset @param {Key[]} keys @param {import("./api.js").Status} status @returns {HTMLElement} */
export function timelinePicture(keyset, keys, status) {
  const spans = status.timeline;
  const now = spans[0].from;
  const failing = activeKeyFails(keyset, status) ? status.active : null;
  const signs = keys[0].use === "sig";
  const isPublished = keys[0].kty !== "oct" && (signs || keyset.publishEncryptionKeys);
  /** @type {Record<Phase, string>} */
  const names = {
    past: "In the keyset",
    published: isPublished ? "Published" : "Waiting",
    active: keyset.kind === "publicKeys" ? "Active" : signs ? "Signing" : "Encrypting",
    failing: "Cannot sign",
    trusted: signs ? "Still trusted" : "Still decrypts",
    disabled: "Disabled",
    gap: "No active key",
  };
  // A policy fills the gaps ahead.
  const gaps = keyset.rotation
    ? []
    : turns(spans, null).map((turn) => ({ ...turn, phase: /** @type {Phase} */ ("gap") }));
  const rows = keys.map((key) => ({
    label: identifier(key.kid),
    bars: barsOf(keyset, key, spans, key.kid === failing),
  }));
  if (gaps.length > 0) rows.push({ label: h("span", { className: "gap-label" }, "Gaps"), bars: gaps });

  const bars = rows.flatMap((row) => row.bars);
  const moments = [...new Set([now, ...bars.flatMap(({ from, until }) => [from, until])])]
    .filter(Number.isFinite)
    .sort((a, b) => a - b);
  const position = scale(moments);
  /** @param {HTMLElement} element @param {number} at */
  const placed = (element, at) => {
    element.style.left = `${position(at)}%`;
    return element;
  };
  /** @param {Bar} bar */
  const draw = ({ phase, from, until }) => {
    const title = `${names[phase]} from ${dateText(from)}${until === Infinity ? " on" : ` until ${dateText(until)}`}`;
    const element = placed(h("span", { className: `bar ${phase}`, title, role: "img", ariaLabel: title }), from);
    element.classList.toggle("endless", until === Infinity);
    element.style.width = `${position(until) - position(from)}%`;
    return element;
  };

  const ticks = spaced(moments, position, now);
  const lines = () => ticks.map((at) => placed(h("span", { className: at === now ? "line now" : "line" }), at));
  const labels = ticks.map((at) =>
    placed(
      h(
        "span",
        { className: at === now ? "tick-label now" : "tick-label" },
        at === now ? "Now" : dateText(at).replace(" ", "\n"),
      ),
      at,
    ),
  );
  const chart = h(
    "div",
    { className: "chart" },
    ...rows.flatMap(({ label, bars }) => [label, h("div", { className: "track" }, ...lines(), ...bars.map(draw))]),
    h("span", {}),
    h("div", { className: "axis" }, ...labels),
  );
  const phases = /** @type {Phase[]} */ (Object.keys(names)).filter((phase) => bars.some((bar) => bar.phase === phase));
  const legend = phases.map((phase) => h("span", {}, h("span", { className: `swatch ${phase}` }), names[phase]));
  return h("figure", {}, chart, h("figcaption", {}, ...legend, h("span", { className: "muted" }, "Not to scale.")));
}

/** @param {Span[]} spans @param {string | null} kid @returns {{ from: number, until: number }[]} */
function turns(spans, kid) {
  return spans.filter((span) => span.kid === kid).map(({ from, until }) => ({ from, until: until ?? Infinity }));
}

/** @param {Keyset} keyset @param {Key} key @param {Span[]} spans @param {boolean} fails @returns {Bar[]} */
function barsOf(keyset, key, spans, fails) {
  const now = spans[0].from;
  /** @type {Bar[]} */
  const bars = [{ phase: "past", from: key.createdAt, until: now }];
  let at = now;
  for (const turn of turns(spans, key.kid)) {
    const isWaiting = at === now && (key.nbf ?? 0) > now;
    bars.push(
      { phase: isWaiting ? "published" : "trusted", from: at, until: turn.from },
      { phase: fails ? "failing" : "active", ...turn },
    );
    at = turn.until;
  }
  // Rotation sets `exp` only after the handover, so until then the end of trust is a forecast.
  const willRetire = keyset.rotation && key.use === "sig" && (key.nbf ?? key.exp) && at > now;
  const forecast = willRetire ? at + keyset.maxTokenLifetimeSeconds : Infinity;
  if (key.status === "disabled") bars.push({ phase: "disabled", from: now, until: Infinity });
  else bars.push({ phase: "trusted", from: at, until: Math.min(key.trustedUntil ?? Infinity, forecast) });
  return bars.filter(({ from, until }) => from < until);
}

/**
 * A day of trust and a certificate that lasts decades must both be visible, so widths grow with the logarithm of time.
 * @param {number[]} moments Sorted.
 * @returns {(at: number) => number} In percent. What has no end runs to 100.
 */
function scale(moments) {
  let total = 0;
  const offsets = new Map(
    moments.map((at, index) => [at, (total += index === 0 ? 0 : 4 + Math.log1p(at - moments[index - 1]) ** 3 / 80)]),
  );
  const width = Math.max(total / 0.84, 40);
  return (at) => (at === Infinity ? 100 : (100 * (offsets.get(at) ?? 0)) / width);
}

/** @param {number[]} moments @param {(at: number) => number} position @param {number} now @returns {number[]} */
function spaced(moments, position, now) {
  const leastPercentApart = matchMedia("(width < 56rem)").matches ? 27 : 11;
  const chosen = [now];
  for (const at of moments) {
    if (chosen.every((other) => Math.abs(position(at) - position(other)) >= leastPercentApart)) chosen.push(at);
  }
  return chosen;
}
