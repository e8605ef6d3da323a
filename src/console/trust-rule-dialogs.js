// Creating, changing and deleting trust rules.

import { path, readWithTag } from "./api.js";
import { Guard } from "./consent.js";
import { NOTHING_CHANGED, openDialog, whenLoaded } from "./dialog.js";
import { h, notice } from "./dom.js";
import { NAME_RULES, field, input, onlyChanged } from "./fields.js";
import { LIMITS_DEPTH, bodyWith, doubtAbout, jsonField, limitsField, mergedJson, unlessNull } from "./limits.js";
import { isSigner, roleField } from "./role-field.js";
import { differences } from "./wording.js";

/**
 * @typedef {import("./api.js").TrustRule} TrustRule
 * @typedef {import("./dialog.js").Attempt} Attempt
 * @typedef {import("./dialog.js").Outcome} Outcome
 */

/** @param {TrustRule} rule @returns {Record<string, unknown>} */
function settingsOf({ issuer, audience, role, match, limits, jwksUri, jwks, caCertificate }) {
  return { issuer, audience, role, match, limits, jwksUri, jwks, caCertificate };
}

/** @param {TrustRule} shown @param {(rule: TrustRule, guard: Guard<TrustRule>) => void} open */
function withFreshRule(shown, open) {
  const target = path`v1/trust-rules/${shown.name}`;
  /** @param {TrustRule} before @param {TrustRule} after */
  const compare = (before, after) => differences(settingsOf(before), settingsOf(after));
  whenLoaded(readWithTag(target), (seen) => open(seen.value, new Guard("trust rule", target, seen, compare)));
}

export function createRule() {
  const name = input(NAME_RULES);
  const [fields, read] = ruleFields(undefined);
  /** @param {Attempt} attempt */
  const submit = (attempt) => put(attempt, name.value, {}, read());
  openDialog(
    { title: "New trust rule", action: "Save", submit },
    field("Name", name, "Rules are tried in the order of their names."),
    ...fields,
  );
}

/** @param {TrustRule} shown */
export function editRule(shown) {
  withFreshRule(shown, (rule, guard) => {
    const [fields, read] = ruleFields(rule);
    const changed = onlyChanged(read);
    // A rule is replaced whole, so what was not touched is sent as it was last seen.
    /** @param {Attempt} attempt */
    const submit = async (attempt) => {
      const [typed, current] = [changed(), guard.seen.value];
      if (Object.keys(typed).length === 0) return NOTHING_CHANGED;
      if (typed.match) typed.match = mergedJson(rule.match, typed.match, current.match, 1);
      if (typed.limits) typed.limits = mergedJson(rule.limits, typed.limits, current.limits, LIMITS_DEPTH);
      return put(attempt, rule.name, settingsOf(current), typed);
    };
    openDialog({ title: `Trust rule ${rule.name}`, action: "Save", guard, submit }, ...fields);
  });
}

/**
 * @param {Attempt} attempt @param {string} name @param {Record<string, unknown>} kept
 * @param {Record<string, string | undefined>} typed As JSON.
 * @returns {Promise<Outcome>}
 */
async function put(attempt, name, kept, typed) {
  const body = bodyWith(
    kept,
    Object.fromEntries(Object.entries(typed).map(([member, json]) => [member, unlessNull(json)])),
  );
  const { role, limits } = JSON.parse(body);
  const wasASigner = isSigner(/** @type {string | undefined} */ (kept.role));
  if (isSigner(role) && ("limits" in typed || !wasASigner)) attempt.ask(doubtAbout(limits));
  // An existing rule has its guard, which sends If-Match in place of this.
  const headers = { "if-none-match": "*" };
  const { warnings } = await attempt.send({ method: "PUT", target: path`v1/trust-rules/${name}`, body, headers });
  return { message: `The trust rule ${name} is saved.`, warnings };
}

/** @param {TrustRule | undefined} rule @returns {[HTMLElement[], () => Record<string, string>]} Each member is given as JSON. */
function ruleFields(rule) {
  const issuer = input({ required: true, value: rule?.issuer ?? "" });
  const audience = input({ required: true, value: rule?.audience ?? "policy-keys" });
  const [roleFields, role] = roleField(rule?.role);
  const [matchField, match] = jsonField(
    "Match",
    rule?.match,
    'The claims that a token must have, such as {"sub": ["system:serviceaccount:shop:*"]}. An entry that ends in * is a prefix.',
  );
  const [limitsFields, limits] = limitsField(rule?.limits, true);
  const showWhatApplies = () => (limitsFields.hidden = !isSigner(role()));
  roleFields.onchange = showWhatApplies;
  showWhatApplies();

  const jwksUri = input({ value: rule?.jwksUri ?? "" });
  const authority = h("textarea", { value: rule?.caCertificate ?? "", rows: 3, spellcheck: false });
  const [jwksField, jwks] = jsonField("JWKS", rule?.jwks, "Nothing is fetched, so it does not follow a rotation.");
  const keys = h(
    "details",
    { open: Boolean(rule?.jwksUri ?? rule?.caCertificate ?? rule?.jwks) },
    h("summary", {}, "The issuer's keys, if not by discovery"),
    h(
      "div",
      { className: "stack" },
      field("JWKS URL", jwksUri),
      field("Certificate authority", authority, "In PEM. The only one that is trusted for fetches."),
      jwksField,
    ),
  );

  const read = () => ({
    issuer: JSON.stringify(issuer.value),
    audience: JSON.stringify(audience.value),
    role: JSON.stringify(role()),
    match: match(),
    limits: limitsFields.hidden ? "null" : limits(),
    jwksUri: JSON.stringify(jwksUri.value.trim() || null),
    caCertificate: JSON.stringify(authority.value.trim() ? authority.value : null),
    jwks: jwks(),
  });
  return [
    [
      field("Issuer", issuer, "The iss of the tokens."),
      field("Audience", audience),
      matchField,
      roleFields,
      limitsFields,
      keys,
    ],
    read,
  ];
}

/** @param {TrustRule} shown */
export function removeRule(shown) {
  withFreshRule(shown, (rule, guard) => {
    /** @param {Attempt} attempt */
    const submit = async (attempt) => {
      const { warnings } = await attempt.send({ method: "DELETE", target: guard.target });
      return { message: `The trust rule ${rule.name} is deleted.`, warnings };
    };
    const changes = guard.compare(shown, rule);
    openDialog(
      { title: `Delete the trust rule ${rule.name}?`, action: "Delete", dangerous: true, guard, submit },
      h("p", {}, "Whoever has no other rule is locked out at once."),
      changes.length > 0 && notice(`It has changed since this page was drawn. ${changes.join(". ")}.`, "warn"),
    );
  });
}
