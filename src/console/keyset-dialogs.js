// Creating, changing, deleting and restoring keysets.

import { isDeleted, path } from "./api.js";
import { NAME_RULES, field, input, openDialog, select, spanField, tickField } from "./dialog.js";
import { h } from "./dom.js";
import { keyTypeField } from "./key-types.js";
import { providerField } from "./providers.js";

/**
 * @typedef {import("./api.js").Keyset} Keyset
 * @typedef {import("./consent.js").Make} Make
 */

export function createKeyset() {
  const [id, exportable] = [input(NAME_RULES), input({ type: "checkbox" })];
  const [placeField, provider] = providerField();
  const [rotationFields, rotation] = policyFields({ keys: [] }, false);
  /** @param {Make} make */
  const submit = async (make) => {
    const body = { id: id.value, exportable: exportable.checked, provider: provider(), rotation: rotation() };
    const keyset = await make({ method: "POST", target: "v1/keysets", body });
    return { message: `The keyset ${keyset.id} is created.`, goTo: path`#/keysets/${keyset.id}` };
  };
  openDialog(
    { title: "New keyset", action: "Create", submit },
    field("Name", id, "Letters, digits, _ and -. It becomes part of the issuer URL."),
    ...rotationFields,
    placeField,
    tickField(
      "Exportable",
      exportable,
      "Services may read the active private key or secret. This cannot change later.",
    ),
  );
}

/** @param {Keyset} keyset */
export function editSettings(keyset) {
  const issuer = input({ required: true, value: keyset.issuer });
  const [lifetimeField, lifetime] = spanField(
    "Longest token lifetime",
    keyset.maxTokenLifetimeSeconds,
    "A key stays trusted this long after it expires.",
  );
  const access = select(
    [
      ["anonymous", "Anyone"],
      ["key", "Callers with an access key"],
    ],
    keyset.jwksAccess,
  );
  const publish = input({ type: "checkbox", checked: keyset.publishEncryptionKeys });
  const addJti = input({ type: "checkbox", checked: keyset.addJti ?? false });
  const [placeField, provider] = providerField(keyset.provider);
  const alsoPublish = input({ value: keyset.alsoPublish?.join(", ") ?? "" });
  const subject = input({ value: keyset.certificate?.subject ?? "" });
  const [validityField, validity] = spanField(
    "Such a certificate lasts",
    keyset.certificate?.validForSeconds ?? 3650 * 86400,
    "From its key's start.",
  );
  subject.oninput = () => (validityField.hidden = subject.value.trim() === "");
  validityField.hidden = !keyset.certificate;
  const settings = () => ({
    alsoPublish: alsoPublish.value.split(/[\s,]+/).filter(Boolean),
    certificate: validityField.hidden ? null : { subject: subject.value, validForSeconds: validity() },
    issuer: issuer.value,
    maxTokenLifetimeSeconds: lifetime(),
    jwksAccess: access.value,
    publishEncryptionKeys: publish.checked,
    addJti: addJti.checked,
    provider: provider(),
  });
  openDialog(
    { title: "Settings", action: "Save", submit: (make) => save(make, keyset, settings()) },
    field("Issuer", issuer, "Verifiers compare it with the iss of each token."),
    lifetimeField,
    field("Who may fetch the JWKS", access),
    field(
      "Also publish",
      alsoPublish,
      "Other keysets whose public keys this JWKS lists too, with commas between them.",
    ),
    field(
      "Certificate subject",
      subject,
      "Such as CN=tokens. Each key that is generated then gets a self-signed certificate.",
    ),
    validityField,
    placeField,
    tickField("Publish encryption keys", publish, "Whoever has the public key can make a token that decrypts."),
    tickField("Add a token id", addJti, "Each token without a jti gets a random one, which the signing log records."),
    h(
      "p",
      { className: "muted" },
      keyset.exportable ? "The active key can be exported." : "Its keys cannot be exported.",
    ),
  );
}

/** @param {Keyset} keyset */
export function editPolicy(keyset) {
  const [fields, rotation] = policyFields(keyset, true);
  /** @param {Make} make */
  const submit = (make) => save(make, keyset, { rotation: rotation() });
  openDialog({ title: "Rotation policy", action: "Save", submit }, ...fields);
}

/** @param {Pick<Keyset, "keys" | "rotation">} keyset @param {boolean} isOn @returns {[HTMLElement[], () => object | null]} */
function policyFields(keyset, isOn) {
  const [periodField, period] = spanField(
    "New key every",
    keyset.rotation?.everySeconds ?? 90 * 86400,
    "The next key is published a period ahead.",
  );
  const [typeField, type] = keyTypeField(keyset);
  const details = h("fieldset", { className: "stack" }, periodField, typeField);
  const showDetails = () => (details.disabled = details.hidden = !on.checked);
  const on = input({ type: "checkbox", checked: isOn, onchange: showDetails });
  showDetails();
  const hint = "The keyset makes its own keys, and replaces them without breaking a token.";
  return [
    [tickField("Rotate automatically", on, hint), details],
    () => (on.checked ? { everySeconds: period(), ...type() } : null),
  ];
}

/** @param {Keyset} keyset */
export function deleteKeyset(keyset) {
  const typed = input({ required: true });
  const forGood = isDeleted(keyset);
  const change = { method: "DELETE", target: path`v1/keysets/${keyset.id}` };
  /** @param {Make} make */
  const submit = async (make) => {
    if (typed.value.trim() !== keyset.id) throw new Error(`that is not the name; type ${keyset.id}`);
    await make(change);
    return {
      message: forGood
        ? `The backup ${keyset.id} is gone for good.`
        : `The keyset is deleted. Its backup is ${keyset.id}.bak.`,
      goTo: "#/keysets",
    };
  };
  const effect = forGood
    ? "Its keys are erased, and cannot be brought back."
    : "It stops signing and its JWKS disappears at once. A backup is kept, which you can restore.";
  openDialog(
    { title: `Delete ${keyset.id}?`, action: "Delete", dangerous: true, change, submit },
    h("p", {}, effect),
    field("Type its name to confirm", typed),
  );
}

/** @param {Keyset} backup */
export function restoreKeyset(backup) {
  const id = input({ ...NAME_RULES, value: backup.id.split(".")[0] });
  /** @param {Make} make */
  const submit = async (make) => {
    const keyset = await make({
      method: "POST",
      target: path`v1/keysets/${backup.id}/restore`,
      body: { id: id.value },
    });
    return { message: `The keyset ${keyset.id} is restored.`, goTo: path`#/keysets/${keyset.id}` };
  };
  openDialog(
    { title: `Restore ${backup.id}`, action: "Restore", submit },
    field("Name", id, "Its access keys come back only under its old name."),
  );
}

/** @param {Make} make @param {Keyset} keyset @param {object} body @returns {Promise<import("./dialog.js").Outcome>} */
async function save(make, keyset, body) {
  const { warnings } = await make({ method: "PATCH", target: path`v1/keysets/${keyset.id}`, body });
  return { message: "Saved.", warnings };
}
