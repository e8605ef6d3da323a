// One keyset, live or deleted.

import { accessKeysCard } from "./access-keys.js";
import { addKey, importJwks } from "./add-key.js";
import { call, isDeleted, path } from "./api.js";
import { warningNotice } from "./consent.js";
import { lastDeletions, whenDeleted } from "./deleted-keysets.js";
import {
  button,
  card,
  copyableFact,
  date,
  empty,
  fact,
  h,
  identifier,
  notice,
  pageHeading,
  table,
  zoneNote,
} from "./dom.js";
import { watch } from "./follow.js";
import { contentsOf, essenceOf, healthBadges, nextChange, rotationText, stateBadges, warningsOf } from "./health.js";
import { editDates, makeActive, revoke, rotate, setStatus } from "./key-dialogs.js";
import { typeText } from "./key-types.js";
import { deleteKeyset, editPolicy, editSettings, restoreKeyset } from "./keyset-dialogs.js";
import { may } from "./roles.js";
import { spanText } from "./time.js";
import { timelinePicture } from "./timeline.js";
import { trialCard } from "./trial.js";

/**
 * @typedef {import("./api.js").Key} Key
 * @typedef {import("./api.js").Keyset} Keyset
 * @typedef {import("./api.js").Status} Status
 * @typedef {import("./dom.js").Child} Child
 */

/** With more keys than this, those that are out of use are left out until asked for. */
const FEW_KEYS = 12;

/** @param {string} id @returns {Promise<[Keyset, Status | null]>} The page follows both. A deleted keyset has no status. */
export async function watchKeyset(id) {
  /** @type {Keyset} */
  const keyset = await watch(() => call("GET", path`v1/keysets/${id}`));
  /** @type {() => Promise<Status>} */
  const loadStatus = () => call("GET", path`v1/keysets/${id}/status`);
  return [keyset, isDeleted(keyset) ? null : await watch(loadStatus, essenceOf)];
}

/** @param {string} id @param {boolean} showAll @returns {Promise<Child[]>} */
export async function keysetPage(id, showAll) {
  const [keyset, status] = await watchKeyset(id);
  if (!status) return deletedKeysetPage(keyset);

  const now = status.timeline[0].from;
  const inUse = keyset.keys.filter(
    (key) => key.status === "enabled" && (key.trustedUntil ?? key.exp ?? Infinity) > now,
  );
  const shown = showAll || keyset.keys.length <= FEW_KEYS ? keyset.keys : inUse;
  const more =
    shown.length < keyset.keys.length &&
    h("a", { href: path`#/keysets/${id}?all` }, `Show all ${keyset.keys.length} keys`);
  const active = keyset.keys.find(({ kid }) => kid === status.active);
  const hasSuccessor = inUse.some(({ nbf }) => nbf !== undefined && nbf > now);
  const canRotate = active && (keyset.rotation || active.origin === "generated" || hasSuccessor);
  const isNew = keyset.keys.length === 0 && !keyset.rotation;
  const canSign = active?.use === "sig" && keyset.kind !== "publicKeys";
  const canVerify = keyset.keys[0]?.use === "sig" || keyset.alsoPublish !== undefined;
  // That a new keyset has no key yet is no fault.
  const warnings = warningsOf(keyset, status).filter(({ code }) => !isNew || code !== "noActiveKey");
  const actions = [
    button("Add key", () => addKey(keyset, active), isNew ? "" : "primary"),
    (keyset.kind ?? "publicKeys") === "publicKeys" && button("Import JWKS", () => importJwks(keyset)),
    canRotate && button("Rotate", () => rotate(keyset, active)),
    keyset.kind !== "publicKeys" && button("Rotation policy", () => editPolicy(keyset)),
    button("Settings", () => editSettings(keyset)),
    button("Delete", () => deleteKeyset(keyset), "danger"),
  ];
  const trail = may("audit", id) && h("a", { href: path`#/audit?keyset=${id}` }, "Audit trail");

  return [
    pageHeading(keyset.id, ...(may("manage", id) ? actions : [])),
    ...warnings.map(warningNotice),
    isNew && may("manage", id) && firstSteps(keyset),
    await summary(keyset, status),
    shown.length > 0 && card("Timeline", [], timelinePicture(keyset, shown, status)),
    !isNew && card("Keys", [more, trail], keysTable(keyset, shown, status, Boolean(canRotate))),
    canVerify && may("use", id) && trialCard(keyset, canSign),
    await accessKeysCard(keyset),
    zoneNote(),
  ];
}

/** @param {Keyset} keyset @returns {HTMLElement} */
function firstSteps(keyset) {
  return card(
    "It has no keys yet",
    [],
    h("p", {}, "Let it make its own keys and replace them on a schedule, or bring a key that you have."),
    h(
      "div",
      { className: "actions" },
      button("Set up rotation", () => editPolicy(keyset, true), "primary"),
      button("Bring a key", () => addKey(keyset, undefined, "uploaded")),
    ),
  );
}

/** @param {Keyset} keyset @returns {Promise<Child[]>} */
async function deletedKeysetPage(keyset) {
  const actions = [
    button("Restore", () => restoreKeyset(keyset), "primary"),
    button("Delete for good", () => deleteKeyset(keyset), "danger"),
  ];
  return [
    pageHeading(keyset.id, ...(may("manage", keyset.id) ? actions : [])),
    notice("This keyset is deleted. It publishes nothing and signs nothing until it is restored.", "warn"),
    h(
      "dl",
      { className: "card facts" },
      fact("Deleted", whenDeleted(keyset, await lastDeletions(keyset))),
      fact("Holds", contentsOf(keyset)),
      fact("Issuer", keyset.issuer, "wide"),
    ),
    card("Keys", [], keysTable(keyset, keyset.keys, null, false)),
    await accessKeysCard(keyset),
    zoneNote(),
  ];
}

/** @param {Keyset} keyset @param {Status} status @returns {Promise<HTMLElement>} */
async function summary(keyset, status) {
  // The address that the browser used need not be the public one.
  const { jwks_uri } = await call("GET", path`oidc/${keyset.id}/.well-known/openid-configuration`);
  const use = keyset.keys[0]?.use;
  const hasPublicKeys = keyset.kind !== "secrets" && (use === "sig" || (use === "enc" && keyset.publishEncryptionKeys));
  const parts = (keyset.alsoPublish ?? []).map((id) => h("a", { href: path`#/keysets/${id}` }, id));
  return h(
    "dl",
    { className: "card facts" },
    fact("Active key", status.active === null ? "None" : identifier(status.active)),
    fact("Next change", nextChange(status)),
    fact("Rotation", rotationText(keyset)),
    fact("Health", healthBadges(keyset, status)),
    parts.length > 0 && fact("Also publishes", h("div", { className: "badges" }, ...parts)),
    keyset.certificate && fact("New keys get a certificate for", keyset.certificate.subject),
    keyset.provider && fact("New keys are made in", keyset.provider),
    use !== "enc" && fact("Tokens live at most", spanText(keyset.maxTokenLifetimeSeconds)),
    use !== "enc" && copyableFact("Issuer", keyset.issuer),
    (hasPublicKeys || parts.length > 0) && copyableFact("JWKS URL", jwks_uri),
  );
}

/** @param {Keyset} keyset @param {Key[]} keys @param {Status | null} status Null for a deleted keyset. @param {boolean} canRotate @returns {HTMLElement} */
function keysTable(keyset, keys, status, canRotate) {
  if (keys.length === 0)
    return empty(
      status ? "No keys in use. Add one, or set a rotation policy and the keyset makes its own." : "No keys.",
    );

  /** @param {Key} key */
  const row = (key) => {
    const isEnabled = key.status === "enabled";
    const isActive = key.kid === status?.active;
    const actions = h(
      "div",
      { className: "actions" },
      status && isEnabled && !isActive && button("Activate", () => makeActive(keyset, key), "small"),
      status && button("Dates", () => editDates(keyset, key), "small"),
      status && !isEnabled && button("Enable", () => setStatus(keyset, key, "enabled"), "small"),
      canRotate && isActive && button("Revoke", () => revoke(keyset, key), "small danger"),
      // Revoking needs a successor, which a provider that is down cannot make.
      isEnabled && button("Disable", () => setStatus(keyset, key, "disabled"), "small danger"),
    );
    const origin = key.provider ? `${key.origin} in ${key.provider}` : key.origin;
    const about = [typeText(key), origin, key.certificate?.subject].filter(Boolean).join(" · ");
    return [
      h(
        "div",
        {},
        h("a", { href: path`#/keysets/${keyset.id}/keys/${key.kid}` }, identifier(key.kid)),
        h("small", {}, about),
      ),
      stateBadges(keyset, key, status),
      date(key.nbf),
      date(key.exp),
      date(isEnabled ? key.trustedUntil : null),
      may("manage", keyset.id) && actions,
    ];
  };
  return table(["Key", "State", "Not before", "Expires", "Trusted until", ""], keys.map(row));
}
