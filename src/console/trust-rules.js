// Trust rules, which let a workload use the token that its platform gave it.

import { call, path } from "./api.js";
import { warningNotice } from "./consent.js";
import { NAME_RULES, field, input, openDialog } from "./dialog.js";
import { button, date, empty, h, needsRole, pageHeading, table, zoneNote } from "./dom.js";
import { bodyWith, jsonField, limitsField, limitsSummary, limitsUnlessEmpty } from "./limits.js";
import { may } from "./roles.js";

/**
 * @typedef {import("./api.js").TrustRule} TrustRule
 * @typedef {import("./dom.js").Child} Child
 */

/** @returns {Promise<Child[]>} */
export async function trustRulesPage() {
  if (!may("readCredentials")) return needsRole("Trust rules", "Auditor or Owner");
  /** @type {import("./api.js").Page<TrustRule>} */
  const list = await call("GET", "v1/trust-rules");
  const rules = list.value;
  const content =
    rules.length > 0
      ? table(["Name", "Accepts", "Grants", "Last used", ""], rules.map(row))
      : empty(
          "No trust rules. One lets a workload on Kubernetes, GitHub Actions or the like do without an access key.",
        );
  return [
    pageHeading(
      "Trust rules",
      button("New trust rule", () => edit(undefined, rules), "primary"),
    ),
    ...(list.warnings ?? []).map(warningNotice),
    h("section", { className: "card" }, content),
    zoneNote(),
  ];
}

/** @param {TrustRule} rule @returns {Child[]} */
function row(rule) {
  const conditions = Object.entries({ aud: [rule.audience] })
    .concat(Object.entries(rule.match))
    .map(([claim, entries]) => h("small", {}, `${claim}: ${entries.join(", ")}`));
  return [
    h("span", { className: "name" }, rule.name),
    h("div", { className: "wraps" }, rule.issuer, ...conditions),
    h("div", {}, h("div", {}, rule.role), rule.role.startsWith("Signer") && limitsSummary(rule.limits)),
    date(rule.lastUsedAt),
    h(
      "div",
      { className: "actions" },
      button("Edit", () => edit(rule, []), "small"),
      button("Delete", () => remove(rule), "small danger"),
    ),
  ];
}

/** @param {TrustRule | undefined} rule None for a new one. @param {TrustRule[]} others Those that it must not replace. */
function edit(rule, others) {
  const name = input({ ...NAME_RULES, value: rule?.name ?? "", disabled: rule !== undefined });
  const issuer = input({ required: true, value: rule?.issuer ?? "" });
  const audience = input({ required: true, value: rule?.audience ?? "policy-keys" });
  const role = input({ required: true, value: rule?.role ?? "", placeholder: "Signer:tokens" });
  const [matchField, match] = jsonField(
    "Match",
    rule?.match,
    "The claims that a token must have. An entry that ends in * is a prefix.",
    '{ "sub": ["system:serviceaccount:shop:*"] }',
  );
  const [limitsInput, limits] = limitsField(rule?.limits);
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

  const submit = async () => {
    if (others.some((other) => other.name.toLowerCase() === name.value.toLowerCase())) {
      throw new Error("a trust rule of that name exists; choose another name, or edit that one");
    }
    const members = {
      issuer: issuer.value,
      audience: audience.value,
      role: role.value,
      jwksUri: jwksUri.value.trim() || null,
      caCertificate: authority.value.trim() ? authority.value : null,
    };
    const body = bodyWith(members, { match: match(), ...limitsUnlessEmpty(limits()), jwks: jwks() });
    await call("PUT", path`v1/trust-rules/${name.value}`, body);
    return { message: `The trust rule ${name.value} is saved.` };
  };
  openDialog(
    { title: rule ? `Trust rule ${rule.name}` : "New trust rule", action: "Save", submit },
    field("Name", name, "Rules are tried in the order of their names."),
    field("Issuer", issuer, "The iss of the tokens."),
    h("div", { className: "pair" }, field("Audience", audience), field("Role", role)),
    matchField,
    limitsInput,
    keys,
  );
}

/** @param {TrustRule} rule */
function remove(rule) {
  const submit = async () => {
    await call("DELETE", path`v1/trust-rules/${rule.name}`);
    return { message: `The trust rule ${rule.name} is deleted.` };
  };
  openDialog(
    { title: `Delete the trust rule ${rule.name}?`, action: "Delete", dangerous: true, submit },
    h("p", {}, "Whoever has no other rule is locked out at once."),
  );
}
