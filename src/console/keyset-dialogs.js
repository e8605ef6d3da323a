// Creating, changing, deleting and restoring keysets.

import { call, isDeleted, path } from "./api.js";
import { merged } from "./consent.js";
import { NOTHING_CHANGED, openDialog, whenLoaded } from "./dialog.js";
import { h, notice } from "./dom.js";
import { NAME_RULES, field, input, keysetField, onlyChanged, select, spanField, tickField } from "./fields.js";
import { contentsOf } from "./health.js";
import { keyTypeField } from "./key-types.js";
import { withFreshKeyset } from "./keyset-guard.js";
import { providerField } from "./providers.js";
import { EVERYWHERE, may, scopesFor } from "./roles.js";
import { dateText } from "./time.js";
import { areEqual } from "./wording.js";

/**
 * @typedef {import("./api.js").Keyset} Keyset
 * @typedef {import("./dialog.js").Attempt} Attempt
 * @typedef {import("./dialog.js").Outcome} Outcome
 */

export function createKeyset() {
  const [id, exportable] = [input(NAME_RULES), input({ type: "checkbox" })];
  const [placeField, provider] = providerField();
  const [rotationFields, rotation] = policyFields({ keys: [] }, false);
  /** @param {Attempt} attempt */
  const submit = async (attempt) => {
    const body = { id: id.value, exportable: exportable.checked, provider: provider(), rotation: rotation() };
    const keyset = await attempt.make({ method: "POST", target: "v1/keysets", body });
    return {
      message: `The keyset ${keyset.id} is created.`,
      warnings: keyset.warnings,
      goTo: path`#/keysets/${keyset.id}`,
    };
  };
  const scopes = may("manage", EVERYWHERE) ? "" : ` It must fit ${scopesFor("manage").join(" or ")}.`;
  openDialog(
    { title: "New keyset", action: "Create", submit },
    field("Name", id, `Letters, digits, _ and -. It becomes part of the issuer URL.${scopes}`),
    ...rotationFields,
    placeField,
    tickField(
      "Exportable",
      exportable,
      "Services may read the active private key or secret. This cannot change later.",
    ),
  );
}

/** @param {Keyset} shown */
export function editSettings(shown) {
  withFreshKeyset(shown, (keyset, guard) => {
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
    const changed = onlyChanged(() => ({
      alsoPublish: alsoPublish.value.split(/[\s,]+/).filter(Boolean),
      certificate: validityField.hidden ? null : { subject: subject.value, validForSeconds: validity() },
      issuer: issuer.value,
      maxTokenLifetimeSeconds: lifetime(),
      jwksAccess: access.value,
      publishEncryptionKeys: publish.checked,
      addJti: addJti.checked,
      provider: provider(),
    }));
    openDialog(
      { title: "Settings", action: "Save", guard, submit: (attempt) => save(attempt, keyset, changed()) },
      field("Issuer", issuer, "Verifiers compare it with the iss of each token."),
      lifetimeField,
      field("Who may fetch the JWKS", access),
      keysetField(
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
  });
}

/** @param {Keyset} shown @param {boolean} turnOn Whether the button that was pressed says so. */
export function editPolicy(shown, turnOn = false) {
  /** @type {Promise<import("./api.js").Status>} */
  const status = call("GET", path`v1/keysets/${shown.id}/status`);
  whenLoaded(status, (loaded) => withFreshKeyset(shown, (keyset, guard) => openPolicy(keyset, guard, loaded, turnOn)));
}

/**
 * @param {Keyset} keyset @param {import("./keyset-guard.js").KeysetGuard} guard
 * @param {import("./api.js").Status} status @param {boolean} turnOn
 */
function openPolicy(keyset, guard, { active, timeline }, turnOn) {
  const [fields, rotation] = policyFields(keyset, turnOn || keyset.rotation !== undefined);
  const atFirst = keyset.rotation ? rotation() : null;
  const isBrought = keyset.keys.some(({ kid, origin }) => kid === active && origin !== "generated");
  const upcoming = timeline.slice(1).find(({ kid }) => kid !== null && kid !== active);

  /** @param {Attempt} attempt */
  const submit = async (attempt) => {
    if (rotation() && !keyset.rotation && isBrought) {
      attempt.ask(
        "The active key was brought here. Rotation replaces it with a generated one, which a partner who has a copy will not know.",
      );
    }
    if (!rotation() && keyset.rotation && upcoming) {
      attempt.ask(
        `The key ${upcoming.kid} stays scheduled, and takes over on ${dateText(upcoming.from)}. To keep the active key, disable that one too.`,
      );
    }
    if (areEqual(rotation(), atFirst)) return NOTHING_CHANGED;
    const current = guard.seen.value.rotation;
    if (rotation() && keyset.rotation && !current) attempt.ask("Rotation is off now. Going on turns it on again.");
    return save(attempt, keyset, { rotation: mergedPolicy(atFirst, rotation(), current) });
  };
  openDialog({ title: "Rotation policy", action: "Save", guard, submit }, ...fields);
}

/**
 * The period and the key type are two fields, which the service takes only together.
 * @param {object | null} base @param {object | null} mine @param {object | undefined} theirs
 * @returns {object | null}
 */
function mergedPolicy(base, mine, theirs) {
  if (!base || !mine || !theirs) return mine;
  /** @param {{ everySeconds?: number }} policy */
  const apart = ({ everySeconds, ...type }) => ({ everySeconds, type });
  const { everySeconds, type } = merged(apart(base), apart(mine), apart(theirs), 1);
  return { everySeconds, ...type };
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

/** @param {Keyset} shown */
export function deleteKeyset(shown) {
  /** @param {Keyset} keyset @param {import("./keyset-guard.js").KeysetGuard} guard */
  const open = (keyset, guard) => {
    const typed = input({ required: true });
    const forGood = isDeleted(keyset);
    const change = { method: "DELETE", target: path`v1/keysets/${keyset.id}` };
    /** @param {Attempt} attempt */
    const submit = async (attempt) => {
      if (typed.value.trim() !== keyset.id) throw new Error(`that is not the name; type ${keyset.id}`);
      await attempt.make(change);
      const message = forGood
        ? `The keyset ${keyset.id} is gone for good.`
        : `The keyset is deleted. You can restore it from ${keyset.id}.bak.`;
      return { message, goTo: "#/deleted" };
    };
    const effect = forGood
      ? "Its keys are erased, and cannot be brought back."
      : "It stops signing and its JWKS disappears at once. It is kept among the deleted keysets, so you can restore it.";
    openDialog(
      { title: `Delete ${keyset.id}?`, action: "Delete", dangerous: true, guard, opensWith: [change], submit },
      h("p", {}, effect),
      notice(`It holds ${contentsOf(keyset)}.`, "plain"),
      field("Type its name to confirm", typed),
    );
  };
  withFreshKeyset(shown, open, true);
}

/** @param {Keyset} shown */
export function restoreKeyset(shown) {
  /** @param {Keyset} deleted @param {import("./keyset-guard.js").KeysetGuard} guard */
  const open = (deleted, guard) => {
    const id = input({ ...NAME_RULES, value: deleted.id.split(".")[0] });
    /** @param {Attempt} attempt */
    const submit = async (attempt) => {
      const keyset = await attempt.make({
        method: "POST",
        target: path`v1/keysets/${deleted.id}/restore`,
        body: { id: id.value },
      });
      return {
        message: `The keyset ${keyset.id} is restored.`,
        warnings: keyset.warnings,
        goTo: path`#/keysets/${keyset.id}`,
      };
    };
    openDialog(
      { title: `Restore ${deleted.id}`, action: "Restore", guard, submit },
      notice(`It holds ${contentsOf(deleted)}.`, "plain"),
      field("Name", id, "Its access keys come back only under its old name."),
    );
  };
  withFreshKeyset(shown, open, true);
}

/** @param {Attempt} attempt @param {Keyset} keyset @param {object} body @returns {Promise<Outcome>} */
async function save(attempt, keyset, body) {
  if (Object.keys(body).length === 0) return NOTHING_CHANGED;
  const { warnings } = await attempt.make({ method: "PATCH", target: path`v1/keysets/${keyset.id}`, body });
  return { message: "Saved.", warnings };
}
