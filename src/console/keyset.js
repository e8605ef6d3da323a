// One keyset or backup.

import { call, isBackup, path } from "./api.js";
import { subjectOf } from "./certificate.js";
import { warningNotice } from "./consent.js";
import {
  badge,
  button,
  card,
  copyButton,
  date,
  empty,
  h,
  identifier,
  notice,
  pageHeading,
  table,
  zoneNote,
} from "./dom.js";
import { addKey, editDates, importJwks, makeActive, revoke, rotate, setStatus } from "./key-dialogs.js";
import { deleteKeyset, editPolicy, editSettings, restoreKeyset } from "./keyset-dialogs.js";
import { nextChange, rotationText } from "./keysets.js";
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

/** @param {string} id @param {boolean} showAll @returns {Promise<Child[]>} */
export async function keysetPage(id, showAll) {
  /** @type {Keyset} */
  const keyset = await call("GET", path`v1/keysets/${id}`);
  if (isBackup(keyset)) return backupPage(keyset);

  /** @type {[Status, Status]} */
  const [status, history] = await Promise.all([
    call("GET", path`v1/keysets/${id}/status`),
    call("GET", path`v1/keysets/${id}/status?from=1`),
  ]);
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
  return [
    pageHeading(
      keyset.id,
      button("Add key", () => addKey(keyset, active), "primary"),
      (keyset.kind ?? "publicKeys") === "publicKeys" && button("Import JWKS", () => importJwks(keyset)),
      canRotate && button("Rotate", () => rotate(keyset, active)),
      button("Rotation policy", () => editPolicy(keyset)),
      button("Settings", () => editSettings(keyset)),
      button("Delete", () => deleteKeyset(keyset), "danger"),
    ),
    ...status.warnings.map(warningNotice),
    await summary(keyset, status),
    shown.length > 0 && card("Timeline", [], timelinePicture(keyset, shown, history.timeline, now)),
    card(
      "Keys",
      [more, h("a", { href: path`#/audit?keyset=${id}` }, "Audit trail")],
      keysTable(keyset, shown, status, Boolean(canRotate)),
    ),
    keyset.keys[0]?.use === "sig" && trialCard(keyset),
    zoneNote(),
  ];
}

/** @param {Keyset} backup @returns {Child[]} */
function backupPage(backup) {
  return [
    pageHeading(
      backup.id,
      button("Restore", () => restoreKeyset(backup), "primary"),
      button("Delete for good", () => deleteKeyset(backup), "danger"),
    ),
    notice("This is a backup. It publishes nothing and signs nothing until it is restored.", "warn"),
    card("Keys", [], keysTable(backup, backup.keys, null, false)),
    zoneNote(),
  ];
}

/** @param {Keyset} keyset @param {Status} status @returns {Promise<HTMLElement>} */
async function summary(keyset, status) {
  // The address that the browser used need not be the public one.
  const { jwks_uri } = await call("GET", path`oidc/${keyset.id}/.well-known/openid-configuration`);
  /** @param {string} term @param {Child} value @param {string} [className] */
  const fact = (term, value, className = "") => h("div", { className }, h("dt", {}, term), h("dd", {}, value));
  /** @param {string} term @param {string} url */
  const copyable = (term, url) =>
    fact(term, h("div", { className: "copyable" }, h("code", {}, url), copyButton(url, term)), "wide");
  return h(
    "dl",
    { className: "card facts" },
    fact("Active key", status.active === null ? "None" : identifier(status.active)),
    fact("Next change", nextChange(status)),
    fact("Rotation", rotationText(keyset)),
    keyset.provider && fact("New keys are made in", keyset.provider),
    fact("Tokens live at most", spanText(keyset.maxTokenLifetimeSeconds)),
    copyable("Issuer", keyset.issuer),
    copyable("JWKS URL", jwks_uri),
  );
}

/** @param {Keyset} keyset @param {Key[]} keys @param {Status | null} status Null for a backup. @param {boolean} canRotate @returns {HTMLElement} */
function keysTable(keyset, keys, status, canRotate) {
  if (keys.length === 0)
    return empty(
      status ? "No keys in use. Add one, or set a rotation policy and the keyset makes its own." : "No keys.",
    );
  /** @param {Key} key */
  const row = (key) => {
    const isEnabled = key.status === "enabled";
    const withSuccessor = canRotate && key.kid === status?.active;
    const actions = h(
      "div",
      { className: "actions" },
      status && isEnabled && key.kid !== status.active && button("Activate", () => makeActive(keyset, key), "small"),
      status && button("Dates", () => editDates(keyset, key), "small"),
      status && !isEnabled && button("Enable", () => setStatus(keyset, key, "enabled"), "small"),
      isEnabled && !withSuccessor && button("Disable", () => setStatus(keyset, key, "disabled"), "small danger"),
      withSuccessor && button("Revoke", () => revoke(keyset, key), "small danger"),
    );
    const origin = key.provider ? `${key.origin} in ${key.provider}` : key.origin;
    const about = [key.alg, origin, key.x5c && subjectOf(key.x5c[0])].filter(Boolean).join(" · ");
    return [
      h("div", {}, identifier(key.kid), h("small", {}, about)),
      state(key, status),
      date(key.nbf),
      date(key.exp),
      date(isEnabled ? key.trustedUntil : null),
      actions,
    ];
  };
  return table(["Key", "State", "Not before", "Expires", "Trusted until", ""], keys.map(row));
}

/** @param {Key} key @param {Status | null} status @returns {HTMLElement} */
function state(key, status) {
  if (key.status === "disabled") return badge("Disabled", "bad");
  if (!status) return badge("Enabled", "plain");
  const [{ from: now }, next] = status.timeline;
  if (key.kid === status.active) return badge("Active", "good");
  if (status.timeline.some(({ kid }) => kid === key.kid))
    return badge(next.kid === key.kid ? "Next" : "Scheduled", "info");
  if (key.use === "enc") return badge("Decrypts only", "plain");
  return badge((key.trustedUntil ?? Infinity) > now ? "Verifies only" : "Expired", "plain");
}
