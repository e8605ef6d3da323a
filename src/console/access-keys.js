// Access keys. A value is put into the page only when it is asked for.

import { call, getAsMaster, path, replaceCredential } from "./api.js";
import { dateField, field, input, openDialog, select } from "./dialog.js";
import { badge, button, copyButton, date, fill, h, masterOnly, pageHeading, table, zoneNote } from "./dom.js";
import { bodyWith, limitsField, limitsSummary } from "./limits.js";
import { fromField } from "./time.js";

/**
 * @typedef {import("./api.js").AccessKey} AccessKey
 * @typedef {import("./dom.js").Child} Child
 */

/** @type {Record<string, string>} */
const POWERS = {
  master: "Everything",
  admin: "Manages and uses all keysets",
  host: "Uses every keyset",
  keyset: "Uses one keyset",
  query: "Reads active keys, verifies",
  metrics: "Reads metrics",
};

/** @returns {Promise<Child[]>} */
export async function accessKeysPage() {
  /** @type {{ value: AccessKey[] } | null} */
  const list = await getAsMaster("v1/access-keys");
  if (!list) return masterOnly("Access keys");
  return [
    pageHeading("Access keys", button("New access key", create, "primary")),
    h("section", { className: "card" }, table(["Name", "Kind", "Value", "Dates", ""], list.value.map(row))),
    zoneNote(),
  ];
}

/** @param {AccessKey} key @returns {Child[]} */
function row(key) {
  const value = h("code", {}, "••••••••••••");
  const toggle = () => {
    const reveal = show.textContent === "Show";
    fill(value, reveal ? key.key : "••••••••••••");
    fill(show, reveal ? "Hide" : "Show");
  };
  const show = button("Show", toggle, "small");
  const isPermanent = key.kind === "master" || key.kind === "admin";
  return [
    h("span", { className: "name" }, nameOf(key)),
    h(
      "div",
      {},
      key.kind,
      h("small", {}, key.keyset ? `Uses the keyset ${key.keyset}` : POWERS[key.kind]),
      takesLimits(key.kind) && limitsSummary(key.limits),
    ),
    h("div", { className: "copyable secret" }, value, show, copyButton(key.key, `the ${describe(key)}`)),
    h(
      "div",
      {},
      h("small", {}, "Since ", date(key.createdAt)),
      key.lastUsedAt === undefined ? h("small", {}, "No use recorded") : h("small", {}, "Used ", date(key.lastUsedAt)),
      key.exp !== undefined && expiry(key.exp),
    ),
    h(
      "div",
      { className: "actions" },
      !isPermanent && button("Edit", () => edit(key), "small"),
      button("Regenerate", () => regenerate(key), "small"),
      !isPermanent && button("Delete", () => remove(key), "small danger"),
    ),
  ];
}

/** @param {number} exp @returns {HTMLElement} */
function expiry(exp) {
  return h("small", {}, exp * 1000 <= Date.now() ? badge("Expired", "bad") : "Expires", " ", date(exp));
}

/** @param {string} kind @returns {boolean} */
function takesLimits(kind) {
  return kind === "host" || kind === "keyset";
}

/** @param {AccessKey} key @returns {string} */
function nameOf(key) {
  return key.name ?? key.id;
}

/** @param {AccessKey} key @returns {string} Many keys are named "default". */
function describe(key) {
  return `${key.kind} key ${nameOf(key)}${key.keyset ? ` of ${key.keyset}` : ""}`;
}

function create() {
  const kind = select(
    ["keyset", "host", "query", "metrics"].map((name) => [name, `${name}: ${POWERS[name].toLowerCase()}`]),
  );
  const [name, keyset] = [input({ required: true, maxLength: 128 }), input({ required: true })];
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
    const key = await call("POST", "v1/access-keys", bodyWith(members, { limits: wanted }));
    // An older release passes over both members, and makes a key that may sign anything for good.
    if ((wanted !== "null" && !key.limits) || (key.exp ?? null) !== members.exp) {
      await call("DELETE", path`v1/access-keys/${key.id}`);
      throw new Error(
        "the service did not take the limits or the expiry, so the key was deleted again; upgrade every replica first",
      );
    }
    return { message: "The access key is created. Copy its value from the list." };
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
function edit(key) {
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
function regenerate(key) {
  const submit = async () => {
    /** @type {AccessKey} */
    const renewed = await call("POST", path`v1/access-keys/${key.id}/regenerate`);
    replaceCredential(key.key, renewed.key);
    return { message: `The ${describe(key)} has a new value.` };
  };
  const effect = h("p", {}, "Whoever uses the old value is locked out at once.");
  openDialog({ title: `Regenerate the ${describe(key)}?`, action: "Regenerate", dangerous: true, submit }, effect);
}

/** @param {AccessKey} key */
function remove(key) {
  const submit = async () => {
    await call("DELETE", path`v1/access-keys/${key.id}`);
    return { message: `The ${describe(key)} is deleted.` };
  };
  openDialog(
    { title: `Delete the ${describe(key)}?`, action: "Delete", dangerous: true, submit },
    h("p", {}, "Whoever uses it is locked out at once."),
  );
}
