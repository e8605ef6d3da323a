// Creating, changing and deleting access keys.

import { call, path, replaceCredential, signedIn } from "./api.js";
import { dateField, field, input, openDialog, select } from "./dialog.js";
import { copyButton, h } from "./dom.js";
import { bodyWith, limitsField, limitsUnlessEmpty } from "./limits.js";
import { fromField } from "./time.js";

/** @typedef {import("./api.js").AccessKey} AccessKey */

/** @type {Record<string, string>} */
export const POWERS = {
  master: "Everything",
  admin: "Manages and uses all keysets",
  host: "Uses every keyset",
  keyset: "Uses one keyset",
  query: "Reads active keys, verifies",
  metrics: "Reads metrics",
};

/** @param {string} kind @returns {boolean} */
export function takesLimits(kind) {
  return kind === "host" || kind === "keyset";
}

/** @param {AccessKey} key @returns {string} */
export function nameOf(key) {
  return key.name ?? key.id;
}

/** @param {AccessKey} key @returns {string} Many keys are named "default". */
export function describe(key) {
  return `${key.kind} key ${nameOf(key)}${key.keyset ? ` of ${key.keyset}` : ""}`;
}

/** @param {string} [owner] The keyset that it is likely for. */
export function create(owner = "") {
  const kind = select(
    ["keyset", "host", "query", "metrics"].map((name) => [name, `${name}: ${POWERS[name].toLowerCase()}`]),
  );
  const [name, keyset] = [input({ required: true, maxLength: 128 }), input({ required: true, value: owner })];
  const keysetField = field("Keyset", keyset);
  const [limitsInput, limits] = limitsField();
  const [expField, exp] = dateField("Expires", "Empty for never.");
  kind.onchange = () => {
    limitsInput.hidden = !takesLimits(kind.value);
    keyset.disabled = keysetField.hidden = kind.value !== "keyset";
    name.required = kind.value !== "query";
  };
  const submit = async () => {
    const members = {
      kind: kind.value,
      name: name.value,
      keyset: keyset.disabled ? null : keyset.value,
      exp: fromField(exp.value),
    };
    const wanted = takesLimits(kind.value) ? limits() : "null";
    /** @type {AccessKey} */
    const key = await call("POST", "v1/access-keys", bodyWith(members, limitsUnlessEmpty(wanted)));
    // An older release passes over both members, and makes a key that may sign anything for good.
    if ((wanted !== "null" && !key.limits) || (key.exp ?? null) !== members.exp) {
      await call("DELETE", path`v1/access-keys/${key.id}`);
      throw new Error(
        "the service did not take the limits or the expiry, so the key was deleted again; upgrade every replica first",
      );
    }
    return { message: `The ${describe(key)} is created. This is its value:`, detail: newValue(key) };
  };
  openDialog(
    { title: "New access key", action: "Create", submit },
    field("Kind", kind),
    keysetField,
    field("Name", name, "Such as the service that will hold it."),
    expField,
    limitsInput,
  );
}

/** @param {AccessKey} key */
export function edit(key) {
  const [limitsInput, limits] = limitsField(key.limits);
  const [expField, exp] = dateField("Expires", "Empty for never.", key.exp);
  const submit = async () => {
    const body = bodyWith({ exp: fromField(exp.value) }, { limits: limits() });
    await call("PATCH", path`v1/access-keys/${key.id}`, body);
    return { message: `The ${describe(key)} is saved.` };
  };
  openDialog(
    { title: `Edit the ${describe(key)}`, action: "Save", submit },
    expField,
    takesLimits(key.kind) && limitsInput,
  );
}

/** @param {AccessKey} key */
export function regenerate(key) {
  const submit = async () => {
    /** @type {AccessKey} */
    const renewed = await call("POST", path`v1/access-keys/${key.id}/regenerate`);
    if (signedIn()?.actor === `${key.kind}:${key.name}`) replaceCredential(renewed.key ?? "");
    return { message: `The ${describe(key)} has a new value:`, detail: newValue(renewed) };
  };
  const effect = h("p", {}, "Whoever uses the old value is locked out at once.");
  openDialog({ title: `Regenerate the ${describe(key)}?`, action: "Regenerate", dangerous: true, submit }, effect);
}

/** @param {AccessKey} key */
export function remove(key) {
  const submit = async () => {
    await call("DELETE", path`v1/access-keys/${key.id}`);
    return { message: `The ${describe(key)} is deleted.` };
  };
  openDialog(
    { title: `Delete the ${describe(key)}?`, action: "Delete", dangerous: true, submit },
    h("p", {}, "Whoever uses it is locked out at once."),
  );
}

/** @param {AccessKey} key @returns {HTMLElement} For the top of the page, since the list may be long. */
function newValue(key) {
  return h(
    "div",
    { className: "card copyable fresh" },
    h("code", {}, key.key),
    copyButton(key.key ?? "", "the new value"),
  );
}
