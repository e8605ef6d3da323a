// Choosing an HSM or KMS. Where the operator has named none, nothing of this shows.

import { call } from "./api.js";
import { field, select } from "./fields.js";
import { h } from "./dom.js";
import { may } from "./roles.js";

/** @typedef {import("./api.js").Provider} Provider */

/**
 * It can take seconds, since the service asks each of them. So dialogs open first, and add them later.
 * @returns {Promise<Provider[]>} None for a credential that may not list them.
 */
export async function listProviders() {
  if (!may("audit")) return [];
  return call("GET", "v1/providers").then(
    ({ value }) => value,
    () => [],
  );
}

/** @param {Provider} provider @returns {HTMLOptionElement} */
export function providerOption({ name, type, reachable }) {
  return h("option", { value: name }, `${name} (${type}${reachable ? "" : ", not reachable"})`);
}

/** @param {string} [current] @returns {[HTMLElement, () => string | null]} */
export function providerField(current) {
  const control = select([["", "This service"]]);
  // It stays a choice even if it has left the providers file.
  if (current) control.append(h("option", { value: current, selected: true }, current));
  const element = field("New keys are made in", control, "Keys that are already there stay where they are.");
  element.hidden = !current;
  listProviders().then((providers) => {
    control.append(...providers.filter(({ name }) => name !== current).map(providerOption));
    element.hidden = control.length === 1;
  });
  return [element, () => control.value || null];
}
