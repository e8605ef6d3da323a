// Adding keys to a keyset.

import { path } from "./api.js";
import { openDialog } from "./dialog.js";
import { button, fill, h } from "./dom.js";
import { dateField, field, input, select, setValue, tickField } from "./fields.js";
import { keyTypeField, newestOf } from "./key-types.js";
import { withFreshKeyset } from "./keyset-guard.js";
import { listProviders, providerOption } from "./providers.js";
import { EVERYWHERE, may } from "./roles.js";
import { fromField, toField } from "./time.js";

/**
 * @typedef {import("./api.js").Key} Key
 * @typedef {import("./api.js").Keyset} Keyset
 * @typedef {import("./dialog.js").Attempt} Attempt
 * @typedef {{ label: string, fields: import("./dom.js").Child[], route: string, body: () => Promise<object> }} Source
 */

/** A day, and time for a person to answer. */
const A_DAY_LATER = 86400 + 600;

/** @param {Keyset} shown @param {Key | undefined} active @param {string} [origin] By default, that of the newest key. */
export function addKey(shown, active, origin) {
  withFreshKeyset(shown, (keyset, guard) => {
    const [sourceFields, source] = chooseSource(keyset, origin ?? newestOf(keyset.keys)?.origin ?? "generated");
    const advice = active ? "Set it a day or more ahead, so that verifiers have the key before it signs. " : "";
    const [nbfField, nbf] = dateField("Not before", `${advice}Empty: the certificate's date, if there is one.`);
    const isOnFallback = active !== undefined && active.nbf === undefined && active.exp === undefined;
    const undated = isOnFallback
      ? "The active key has no dates, so a key with neither date takes its place at once."
      : "A key with neither date is the fallback, used when no dated key is active.";
    const [expField, exp] = dateField("Expires", undated);
    const kid = input({ maxLength: 255 });

    /** @param {number} later */
    const startAt = (later) => {
      setValue(nbf, toField(later));
      nbf.form?.requestSubmit();
    };
    /** @param {Key} key */
    const explain = (key) => {
      const later = laterStart(key, active);
      return later !== null && button("Start it a day later", () => startAt(later), "primary");
    };
    /** @param {Attempt} attempt */
    const submit = async (attempt) => {
      const common = { nbf: fromField(nbf.value), exp: fromField(exp.value), kid: kid.value || null };
      const body = { ...(await source().body()), ...common };
      const change = { method: "POST", target: path`v1/keysets/${keyset.id}/${source().route}`, body };
      /** @param {Key} key */
      const concern = (key) =>
        isOnFallback && key.nbf === undefined && key.exp === undefined
          ? `The new key has no dates, so it takes the place of ${active.kid} at once.`
          : undefined;
      const key = await attempt.make(change, { concern, explain });
      return { message: `The key ${key.kid} is in the keyset.`, warnings: key.warnings };
    };
    openDialog(
      { title: "Add a key", action: "Add key", guard, submit },
      ...sourceFields,
      nbfField,
      expField,
      field("Key id (optional)", kid),
    );
  });
}

/** @param {Keyset} keyset @param {string} origin @returns {[HTMLElement[], () => Source]} */
function chooseSource(keyset, origin) {
  const [first] = keyset.keys;
  const use = select(
    [
      ["sig", "Signature"],
      ["enc", "Encryption"],
    ],
    first?.use,
  );
  const useField = !first && field("Use", use);
  const sources = [manualSource(useField, use), generateSource(keyset), uploadSource(useField, use)];
  let source = sources[["manual", "generated", "uploaded"].indexOf(origin)];
  const fields = h("div", { className: "stack" });
  fill(fields, ...source.fields);
  /** @param {Source} candidate */
  const choice = (candidate) => {
    const onchange = () => fill(fields, ...(source = candidate).fields);
    return tickField(
      candidate.label,
      input({ type: "radio", name: "source", checked: candidate === source, onchange }),
    );
  };
  const chooser = h("fieldset", { ariaLabel: "Where the key comes from" }, ...sources.map(choice));
  if (may("own", EVERYWHERE) && !keyset.exportable) {
    listProviders().then((providers) => providers.length > 0 && chooser.append(choice(adoptSource(providers))));
  }
  return [[chooser, fields], () => source];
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

/** @param {Keyset} shown */
export function importJwks(shown) {
  withFreshKeyset(shown, (keyset, guard) => {
    const file = input({ type: "file", required: true });
    /** @param {Attempt} attempt */
    const submit = async (attempt) => {
      const body = { key: await base64Of(file) };
      const { value, warnings } = await attempt.make({
        method: "POST",
        target: path`v1/keysets/${keyset.id}/importJwks`,
        body,
      });
      return { message: `The keyset has ${value.length} of the set's keys.`, warnings };
    };
    const hint = "Another issuer's public keys, so that its tokens verify here. Nothing is removed.";
    openDialog({ title: "Import a JWKS", action: "Import", guard, submit }, field("File", file, hint));
  });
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
    field("Reference", reference, "The label, name or ARN of a key that is there already."),
  ];
  const body = async () => ({ provider: provider.value, reference: reference.value });
  return { label: "Adopt", fields, route: "adoptKey", body };
}
