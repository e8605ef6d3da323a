// The list of keysets: which key is active, what comes next, and whether trouble is ahead.

import { call, isBackup, path } from "./api.js";
import {
  badge,
  button,
  card,
  date,
  empty,
  h,
  identifier,
  notice,
  pageHeading,
  pager,
  searchForm,
  table,
  zoneNote,
} from "./dom.js";
import { createKeyset, deleteKeyset, restoreKeyset } from "./keyset-dialogs.js";
import { roughSpanText, spanText } from "./time.js";

/**
 * @typedef {import("./api.js").Keyset} Keyset
 * @typedef {import("./api.js").Status} Status
 * @typedef {import("./dom.js").Child} Child
 */

const PAGE_SIZE = 50;

/** @type {Record<string, string>} */
const WARNING_LABELS = {
  noActiveKey: "No active key",
  gapAhead: "Gap ahead",
  onFallback: "On fallback",
  shortNotice: "Short notice",
  jwksTooLarge: "JWKS too large",
  providerUnavailable: "Provider unavailable",
};

/** @param {number} skip @returns {Promise<Child[]>} */
export async function keysetsPage(skip) {
  /** @type {import("./api.js").Page<Keyset>} */
  const page = await call("GET", path`v1/keysets?$top=${PAGE_SIZE}&$skip=${skip}`);
  const live = page.value.filter((keyset) => !isBackup(keyset));
  const backups = page.value.filter(isBackup);
  const rows = await Promise.all(
    live.map(async (keyset) => row(keyset, await call("GET", path`v1/keysets/${keyset.id}/status`))),
  );
  const titles = ["Keyset", "Active key", "Next change", "Rotation", "Health"];
  return [
    pageHeading(
      "Keysets",
      (skip > 0 || "@odata.nextLink" in page) && openByName(),
      button("New keyset", createKeyset, "primary"),
    ),
    ...(page.warnings ?? []).map(({ message }) => notice(message, "bad")),
    h(
      "section",
      { className: "card" },
      rows.length > 0 ? table(titles, rows) : empty("No keysets here. Create one to start signing."),
    ),
    backups.length > 0 && card("Backups", [], table(["Backup", "Keys", ""], backups.map(backupRow))),
    pager("#/keysets?", skip, PAGE_SIZE, "@odata.nextLink" in page),
    zoneNote(),
  ];
}

/** @returns {HTMLElement} */
function openByName() {
  return searchForm("Keyset or backup", "Open", "", (name) => path`#/keysets/${name}`);
}

/** @param {Status} status @returns {Child} */
export function nextChange({ timeline: [current, next] }) {
  if (!next) return h("span", { className: "muted" }, "None planned");
  const what = `${next.kid === null ? "Runs out" : "Next key"} in ${roughSpanText(next.from - current.from)}`;
  return h("div", {}, what, h("small", {}, date(next.from)));
}

/** @param {Keyset} keyset @returns {string} */
export function rotationText({ rotation }) {
  return rotation ? `Every ${spanText(rotation.everySeconds)}` : "Off";
}

/** @param {Keyset} keyset @returns {HTMLElement} */
function link({ id }) {
  return h("a", { className: "name", href: path`#/keysets/${id}` }, id);
}

/** @param {Keyset} keyset @param {Status} status @returns {Child[]} */
function row(keyset, status) {
  const active = keyset.keys.find(({ kid }) => kid === status.active);
  const codes = [...new Set(status.warnings.map(({ code }) => code))];
  const health = codes.map((code) => badge(WARNING_LABELS[code] ?? code, code === "noActiveKey" ? "bad" : "warn"));
  return [
    link(keyset),
    active
      ? h("div", {}, identifier(active.kid), h("small", {}, `${active.alg} · ${active.origin}`))
      : h("span", { className: "muted" }, "None"),
    nextChange(status),
    rotationText(keyset),
    h("div", { className: "badges" }, ...(health.length > 0 ? health : [badge("Healthy", "good")])),
  ];
}

/** @param {Keyset} backup @returns {Child[]} */
function backupRow(backup) {
  const restore = button("Restore", () => restoreKeyset(backup), "small");
  const purge = button("Delete for good", () => deleteKeyset(backup), "small danger");
  return [link(backup), String(backup.keys.length), h("div", { className: "actions" }, restore, purge)];
}
