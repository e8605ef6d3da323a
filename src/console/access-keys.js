// Access keys. A value is put into the page only when it is asked for.

import { ApiError, call, path, replaceCredential } from "./api.js";
import { field, input, openDialog, select } from "./dialog.js";
import { button, copyButton, date, empty, fill, h, pageHeading, table, zoneNote } from "./dom.js";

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
  const list = await call("GET", "v1/access-keys").catch((error) => {
    if (error instanceof ApiError && error.status === 403) return null;
    throw error;
  });
  if (!list)
    return [
      pageHeading("Access keys"),
      h(
        "section",
        { className: "card" },
        empty("Only the master key manages access keys. Sign in with it to see them."),
      ),
    ];
  return [
    pageHeading("Access keys", button("New access key", create, "primary")),
    h("section", { className: "card" }, table(["Name", "Kind", "Value", "Since", ""], list.value.map(row))),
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
    h("div", {}, key.kind, h("small", {}, key.keyset ? `Uses the keyset ${key.keyset}` : POWERS[key.kind])),
    h("div", { className: "copyable secret" }, value, show, copyButton(key.key, `the ${describe(key)}`)),
    date(key.createdAt),
    h(
      "div",
      { className: "actions" },
      button("Regenerate", () => regenerate(key), "small"),
      !isPermanent && button("Delete", () => remove(key), "small danger"),
    ),
  ];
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
  kind.onchange = () => {
    keyset.disabled = keysetField.hidden = kind.value !== "keyset";
    name.required = kind.value !== "query";
  };
  const submit = async () => {
    await call("POST", "v1/access-keys", {
      kind: kind.value,
      name: name.value,
      keyset: keyset.disabled ? null : keyset.value,
    });
    return { message: "The access key is created. Copy its value from the list." };
  };
  openDialog(
    { title: "New access key", action: "Create", submit },
    field("Kind", kind),
    keysetField,
    field("Name", name, "Such as the service that will hold it."),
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
