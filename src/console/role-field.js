// Choosing a role and its scope.

import { h } from "./dom.js";
import { field, input, keysetField, select } from "./fields.js";
import { EVERYWHERE, may, scopesFor } from "./roles.js";

/** @type {[string, string][]} */
const ROLES = [
  ["Signer", "Signer: signs and verifies"],
  ["Reader", "Reader: reads keysets"],
  ["Auditor", "Auditor: reads all but secrets"],
  ["Owner", "Owner: does everything"],
];

/** @param {string} current @returns {[HTMLElement, () => string]} */
export function roleField(current = "Signer") {
  const [name, where = ""] = current.split(":");
  // One of Azure's names stays a choice for the rule that has it.
  const role = select(ROLES.some(([known]) => known === name) ? ROLES : [...ROLES, [name, name]], name);
  const ownsAll = may("own", EVERYWHERE);
  const scope = input({ value: where, required: !ownsAll });
  const hint = `A keyset, or a prefix such as shop-*.${ownsAll ? " Empty for all." : ""}`;
  const own = scopesFor("own").filter((it) => it !== EVERYWHERE);
  const element = h("div", { className: "pair" }, field("Role", role), keysetField("Scope", scope, hint, own));
  return [element, () => [role.value, scope.value.trim()].filter(Boolean).join(":")];
}

/** @param {string | undefined} role @returns {boolean} */
export function isSigner(role) {
  return role?.split(":")[0] === "Signer";
}
