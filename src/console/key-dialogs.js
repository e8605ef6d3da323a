// Adding keys, and everything that is done to one.

import { path } from "./api.js";
import { dateField, field, input, openDialog, select, tickField } from "./dialog.js";
import { button, fill, h } from "./dom.js";
import { keyTypeField } from "./key-types.js";
import { listProviders, providerOption } from "./providers.js";
import { fromField, toField } from "./time.js";

/**
 * @typedef {import("./api.js").Key} Key
 * @typedef {import("./api.js").Keyset} Keyset
 * @typedef {import("./consent.js").Make} Make
 * @typedef {{ label: string, fields: import("./dom.js").Child[], route: string, body: () => Promise<object> }} Source
 */

/** A day, and time for a person to answer. */
const A_DAY_LATER = 86400 + 600;

/** @param {Keyset} keyset @param {Key | undefined} active @param {string} origin By default, that of the newest key. */
export function addKey(keyset, active, origin = keyset.keys.at(-1)?.origin ?? "generated") {
  const [first] = keyset.keys;
  const use = select([
    ["sig", "Signature"],
    ["enc", "Encryption"],
  ]);
  use.value = first?.use ?? "sig";
  const useField = !first && field("Use", use);
  const sources = [manualSource(useField, use), generateSource(keyset), uploadSource(useField, use)];
  let source = sources[["manual", "generated", "uploaded"].indexOf(origin)];
  const fields = h("div", { className: "stack" }, ...source.fields);
  /** @param {Source} candidate */
  const choice = (candidate) => {
    const onchange = () => fill(fields, ...(source = candidate).fields);
    return tickField(
      candidate.label,
      input({ type: "radio", name: "source", checked: candidate === source, onchange }),
    );
  };
  const chooser = h("fieldset", { ariaLabel: "Where the key comes from" }, ...sources.map(choice));
  listProviders().then((providers) => {
    if (providers.length > 0 && !keyset.exportable) chooser.append(choice(adoptSource(providers)));
  });

  const advice = active ? "Set it a day or more ahead, so that verifiers have the key before it signs. " : "";
  const [nbfField, nbf] = dateField("Not before", `${advice}Empty: the certificate's date, if there is one.`);
  const [expField, exp] = dateField(
    "Expires",
    "A key with neither date is the fallback, used when no dated key is active.",
  );
  const kid = input({ maxLength: 255 });
  /** @param {number} later */
  const startAt = (later) => {
    nbf.value = toField(later);
    nbf.dispatchEvent(new Event("input", { bubbles: true }));
    nbf.form?.requestSubmit();
  };
  /** @type {import("./consent.js").Offer} */
  const offer = (key) => {
    const later = laterStart(key, active);
    return later !== null && button("Start it a day later", () => startAt(later), "primary");
  };
  /** @param {Make} make */
  const submit = async (make) => {
    const common = { nbf: fromField(nbf.value), exp: fromField(exp.value), kid: kid.value || null };
    const body = { ...(await source.body()), ...common };
    const key = await make({ method: "POST", target: path`v1/keysets/${keyset.id}/${source.route}`, body }, offer);
    return { message: `The key ${key.kid} is in the keyset.`, warnings: key.warnings };
  };

  openDialog(
    { title: "Add a key", action: "Add key", submit },
    chooser,
    fields,
    nbfField,
    expField,
    field("Key id (optional)", kid),
  );
}

/**
 * When a key that would take over at once could start instead, if both it and the active key last that long.
 * @param {Key & { warnings?: import("./api.js").Warning[] }} key
 * @param {Key | undefined} active
 * @returns {number | null}
 */
function laterStart(key, active) {
  const later = key.createdAt + A_DAY_LATER;
  const isSudden = (key.nbf ?? 0) <= key.createdAt && key.warnings?.some(({ code }) => code === "shortNotice");
  const bothLast = [key, active].every((each) => each && (each.exp ?? Infinity) > later);
  return isSudden && bothLast ? later : null;
}

/** @param {Keyset} keyset */
export function importJwks(keyset) {
  const file = input({ type: "file", required: true });
  /** @param {Make} make */
  const submit = async (make) => {
    const body = { key: await base64Of(file) };
    const { value, warnings } = await make({ method: "POST", target: path`v1/keysets/${keyset.id}/importJwks`, body });
    return { message: `The keyset has ${value.length} of the set's keys.`, warnings };
  };
  const hint = "Another issuer's public keys, so that its tokens verify here. Nothing is removed.";
  openDialog({ title: "Import a JWKS", action: "Import", submit }, field("File", file, hint));
}

/** @param {HTMLInputElement} control @returns {Promise<string>} */
export async function base64Of(control) {
  const [chosen] = control.files ?? [];
  if (chosen.size > 700_000) throw new Error("the file is too large to be a key file");
  return btoa(Array.from(new Uint8Array(await chosen.arrayBuffer()), (byte) => String.fromCharCode(byte)).join(""));
}

/** @param {import("./dom.js").Child} useField @param {HTMLSelectElement} use @returns {Source} */
function manualSource(useField, use) {
  const secret = input({ type: "password", required: true });
  const fields = [field("Secret", secret, "Kept exactly as typed. It needs 32 bytes or more to sign."), useField];
  return { label: "Manual", fields, route: "uploadSecret", body: async () => ({ k: secret.value, use: use.value }) };
}

/** @param {Keyset} keyset @returns {Source} */
function generateSource(keyset) {
  const [typeField, type] = keyTypeField(keyset);
  return { label: "Generate", fields: [typeField], route: "generateKey", body: async () => type() };
}

/** @param {import("./dom.js").Child} useField @param {HTMLSelectElement} use @returns {Source} */
function uploadSource(useField, use) {
  const [file, password, alias] = [input({ type: "file", required: true }), input({ type: "password" }), input()];
  const fields = [
    field("File", file, "PFX or PKCS#12, PEM, DER, a JWK, or XML."),
    h(
      "div",
      { className: "pair" },
      field("Password", password),
      field("Alias (optional)", alias, "For a file with several keys."),
    ),
    useField,
  ];
  const body = async () => ({
    key: await base64Of(file),
    password: password.value,
    alias: alias.value,
    use: use.value,
  });
  return { label: "Upload", fields, route: "importKey", body };
}

/** @param {import("./api.js").Provider[]} providers @returns {Source} */
function adoptSource(providers) {
  const provider = h("select", {}, ...providers.map(providerOption));
  const reference = input({ required: true });
  const fields = [
    field("Provider", provider),
    field("Reference", reference, "The label, name or ARN of a key that is there already. This needs the master key."),
  ];
  const body = async () => ({ provider: provider.value, reference: reference.value });
  return { label: "Adopt", fields, route: "adoptKey", body };
}

/** @param {Keyset} keyset @param {Key} key */
export function editDates(keyset, key) {
  const [nbfField, nbf] = dateField("Not before", "When it becomes active. Empty clears it.", key.nbf);
  const [expField, exp] = dateField(
    "Expires",
    "When it stops being active. Its tokens verify until they run out.",
    key.exp,
  );
  const before = [nbf.value, exp.value];
  /** @param {Make} make */
  const submit = async (make) => {
    // A local time can stand for two moments, so a date that was not touched is not sent.
    const [from, until] = [nbf, exp].map(({ value }, index) =>
      value === before[index] ? undefined : fromField(value),
    );
    if (from === undefined && until === undefined) return { message: "Nothing was changed." };
    const { warnings } = await make(keyChange(keyset, key, { nbf: from, exp: until }));
    return { message: "The dates are changed.", warnings };
  };
  openDialog({ title: "Change dates", action: "Save", submit }, h("code", {}, key.kid), nbfField, expField);
}

/** @param {Keyset} keyset @param {Key} key @param {"enabled" | "disabled"} status */
export function setStatus(keyset, key, status) {
  const change = keyChange(keyset, key, { status });
  /** @param {Make} make */
  const submit = async (make) => {
    const { warnings } = await make(change);
    return { message: `The key ${key.kid} is ${status}.`, warnings };
  };
  const [action, effect] =
    status === "disabled"
      ? [
          "Disable",
          "It leaves the JWKS, and its tokens stop verifying and decrypting at once. You can enable it again.",
        ]
      : ["Enable", "It is trusted again, and can become active. Never enable a key that has leaked."];
  openDialog(
    { title: `${action} this key?`, action, dangerous: status === "disabled", change, submit },
    h("code", {}, key.kid),
    h("p", {}, effect),
  );
}

/** @param {Keyset} keyset @param {Key} key @param {object} body @returns {import("./consent.js").Change} */
function keyChange(keyset, key, body) {
  return { method: "PATCH", target: path`v1/keysets/${keyset.id}/keys/${key.kid}`, body };
}

/** @param {Keyset} keyset @param {Key} active */
export function rotate(keyset, active) {
  const effect = "The next key becomes active now. Tokens of the outgoing key keep working until they run out.";
  openDialog({ title: "Rotate now?", action: "Rotate", ...handover(keyset, { kid: active.kid }) }, h("p", {}, effect));
}

/** @param {Keyset} keyset @param {Key} key */
export function makeActive(keyset, key) {
  const effect = "It becomes active now. Tokens of the outgoing key keep working until they run out.";
  const options = { title: "Make this key active?", action: "Activate", ...handover(keyset, { to: key.kid }) };
  openDialog(options, h("code", {}, key.kid), h("p", {}, effect));
}

/** @param {Keyset} keyset @param {Key} active */
export function revoke(keyset, active) {
  const effect =
    "Another key becomes active and this one is disabled, in one step. Every token that it signed stops verifying.";
  const options = {
    title: "Revoke the active key?",
    action: "Revoke",
    dangerous: true,
    ...handover(keyset, { kid: active.kid, revoke: true }),
  };
  openDialog(options, h("code", {}, active.kid), h("p", {}, effect));
}

/**
 * `body` names a key that the admin saw, so a stale page cannot revoke its successor.
 * @param {Keyset} keyset
 * @param {object} body
 * @returns {{ change: import("./consent.js").Change, submit: (make: Make) => Promise<import("./dialog.js").Outcome> }}
 */
function handover(keyset, body) {
  const change = { method: "POST", target: path`v1/keysets/${keyset.id}/rotate`, body };
  /** @param {Make} make */
  const submit = async (make) => {
    const key = await make(change);
    return { message: `The active key is now ${key.kid}.`, warnings: key.warnings };
  };
  return { change, submit };
}
