// Trust rules, which let a workload use the token that its platform gave it.

import { call } from "./api.js";
import { warningNotice } from "./consent.js";
import { badge, button, card, date, empty, h, liveBadge, notice, pageHeading, table, zoneNote } from "./dom.js";
import { field } from "./fields.js";
import { watch } from "./follow.js";
import { bareToken } from "./jwt.js";
import { limitsSummary } from "./limits.js";
import { isSigner } from "./role-field.js";
import { may, scopeOf } from "./roles.js";
import { resultPlace } from "./trial.js";
import { createRule, editRule, removeRule } from "./trust-rule-dialogs.js";

/**
 * @typedef {import("./api.js").TrustRule} TrustRule
 * @typedef {import("./dom.js").Child} Child
 * @typedef {{ check?: string, message?: string }} Failure
 */

/** There is only one, so that what was pasted into it outlives a redraw. */
const explainer = newExplainer();
let lastRules = "";

/** @returns {Promise<Child[]>} */
export async function trustRulesPage() {
  /** @param {import("./api.js").Page<TrustRule>} list */
  const essence = ({ value, warnings }) => [
    warnings,
    value.map((rule) => ({ ...rule, lastUsedAt: null, source: rule.source?.state })),
  ];
  const list = await watch(() => call("GET", "v1/trust-rules"), essence);
  const rules = JSON.stringify(list.value.map(({ etag }) => etag));
  if (rules !== lastRules) explainer.forget();
  lastRules = rules;

  const content =
    list.value.length > 0
      ? table(["Name", "Accepts", "Grants", "Issuer's keys", "Last used", ""], list.value.map(row))
      : empty(
          "No trust rules. One lets a workload on Kubernetes, GitHub Actions or the like do without an access key.",
        );
  return [
    pageHeading("Trust rules", may("own") && button("New trust rule", createRule, "primary")),
    ...(list.warnings ?? []).map(warningNotice),
    h("section", { className: "card" }, content),
    explainer.card,
    zoneNote(),
  ];
}

/** @param {TrustRule} rule @returns {Child[]} */
function row(rule) {
  const required = Object.entries({ aud: [rule.audience] }).concat(Object.entries(rule.match));
  const conditions = required.map(([claim, entries]) => h("small", {}, `${claim}: ${entries.join(", ")}`));
  return [
    h("span", { className: "name" }, rule.name),
    h("div", { className: "wraps" }, rule.issuer, ...conditions),
    h("div", { className: "wraps" }, h("div", {}, rule.role), isSigner(rule.role) && limitsSummary(rule.limits)),
    sourceState(rule),
    date(rule.lastUsedAt),
    may("own", scopeOf(rule.role)) &&
      h(
        "div",
        { className: "actions" },
        button("Edit", () => editRule(rule), "small"),
        button("Delete", () => removeRule(rule), "small danger"),
      ),
  ];
}

/** @param {TrustRule} rule @returns {HTMLElement} */
function sourceState({ source }) {
  if (!source) return badge("Pasted", "plain");
  if (source.state === "ok") return liveBadge("Fetched");
  if (source.state === "notFetched") return badge("Not fetched yet", "plain");
  const lastGood = source.fetchedAt !== undefined && h("small", {}, "Last fetched ", date(source.fetchedAt));
  return h("div", {}, badge("Failing", "bad"), h("small", {}, source.error), lastGood);
}

/** @returns {{ card: HTMLElement, forget: () => void }} */
function newExplainer() {
  const { place, forget, showing } = resultPlace();
  const token = h("textarea", { rows: 3, spellcheck: false, oninput: forget });
  const explain = showing(async () => {
    /** @type {Failure & { roles: string[], rules: (Failure & { name: string, fits: boolean })[] }} */
    const { roles, rules, message } = await call("POST", "v1/explainToken", { token: bareToken(token.value) });
    const rows = rules.map((rule) => [
      h("span", { className: "name" }, rule.name),
      h("span", { className: "wraps" }, rule.fits ? "It fits." : `${rule.message} (${rule.check})`),
    ]);
    return [
      roles.length > 0 ? notice(`It gets ${roles.join(", ")}.`, "good") : notice(`It gets no role: ${message}.`, "bad"),
      rows.length > 0 && table(["Rule", "Verdict"], rows),
    ];
  });
  const form = h(
    "div",
    { className: "stack" },
    field("Token", token, "A workload's token. This does not count as a use of a rule."),
    button("Explain", explain),
  );
  return { card: card("Why is a token refused?", [], form, place), forget };
}
