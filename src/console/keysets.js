// The list of keysets: those that need attention first, then all of them, narrowed as you type.

import { call, isDeleted, path } from "./api.js";
import {
  button,
  card,
  empty,
  errorNotice,
  fill,
  h,
  identifier,
  notice,
  pageHeading,
  pager,
  searchBox,
  table,
  zoneNote,
} from "./dom.js";
import { follow } from "./follow.js";
import { fingerprint, healthBadges, nextChange, rotationText } from "./health.js";
import { createKeyset, deleteKeyset, restoreKeyset } from "./keyset-dialogs.js";

/**
 * @typedef {import("./api.js").Keyset & { status?: import("./api.js").Status }} Listed
 * @typedef {import("./api.js").Page<Listed>} Page
 * @typedef {import("./dom.js").Child} Child
 */

const PAGE_SIZE = 50;
const MOST_NEEDING_ATTENTION = 10;
const TITLES = ["Keyset", "Active key", "Next change", "Rotation", "Health"];

/** @param {URLSearchParams} query @returns {Promise<Child[]>} */
export async function keysetsPage(query) {
  const results = h("div", { className: "stack" });
  let latest = 0;
  const load = async () => {
    const thisLoad = ++latest;
    const [page, attention] = await Promise.all([fetchPage(query), fetchAttention(query)]);
    // An answer to fewer letters must not replace the one to more.
    if (thisLoad !== latest) return;
    fill(results, ...attention, ...listing(page, query));
    shown = summaryOf(page);
  };
  let shown = "";
  await load();
  follow(async () => summaryOf(await fetchPage(query)) !== shown && load());

  /** @param {string} text */
  const search = (text) => {
    query.delete("skip");
    query.set("search", text);
    history.replaceState(null, "", `#/keysets?${query}`);
    load().catch((error) => fill(results, errorNotice(error)));
  };
  return [
    pageHeading(
      "Keysets",
      searchBox("Search keysets", query.get("search") ?? "", search),
      button("New keyset", createKeyset, "primary"),
    ),
    results,
    zoneNote(),
  ];
}

/** @param {URLSearchParams} query @returns {URLSearchParams} The filters that are set. */
function filtersOf(query) {
  return new URLSearchParams([...query].filter(([name, value]) => ["search", "severity"].includes(name) && value));
}

/** @param {URLSearchParams} filters @param {number} top @param {number} skip @returns {Promise<Page>} */
function find(filters, top, skip = 0) {
  return call("GET", `v1/keysets?$expand=status&$count=true&$top=${top}&$skip=${skip}&${filters}`);
}

/** @param {URLSearchParams} query @returns {Promise<Page>} */
function fetchPage(query) {
  return find(filtersOf(query), PAGE_SIZE, Number(query.get("skip")) || 0);
}

/** @param {Page} page @returns {string} */
function summaryOf(page) {
  return JSON.stringify([page["@odata.count"], page.value.map(({ id, status }) => [id, fingerprint(status)])]);
}

/** @param {URLSearchParams} query @returns {Promise<Child[]>} The gravest first. Only the first page has them. */
async function fetchAttention(query) {
  if (Number(query.get("skip")) || query.has("severity")) return [];
  /** @param {string} severity */
  const filters = (severity) => new URLSearchParams([...filtersOf(query), ["severity", severity]]);
  const [critical, all] = await Promise.all(["critical", "warning"].map((it) => find(filters(it), PAGE_SIZE)));
  const byId = new Map([...critical.value, ...all.value].map((keyset) => [keyset.id, keyset]));
  // A keyset that has no keys yet has broken nothing.
  const troubled = [...byId.values()].sort((a, b) => Number(a.keys.length === 0) - Number(b.keys.length === 0));
  const count = all["@odata.count"] ?? 0;
  if (count === 0) return [];
  const more =
    count > MOST_NEEDING_ATTENTION && h("a", { href: `#/keysets?${filters("warning")}` }, `Show all ${count}`);
  return [
    card(`Needs attention (${count})`, [more], table(TITLES, troubled.slice(0, MOST_NEEDING_ATTENTION).map(row))),
  ];
}

/** @param {Page} page @param {URLSearchParams} query @returns {Child[]} */
function listing(page, query) {
  const live = page.value.filter((keyset) => !isDeleted(keyset));
  const backups = page.value.filter(isDeleted);
  const filters = filtersOf(query);
  const title = filters.has("severity") ? "Needs attention" : filters.has("search") ? "Found" : "All keysets";
  const nothing = filters.size > 0 ? "No keyset matches." : "No keysets here. Create one to start signing.";
  return [
    ...(page.warnings ?? []).map(({ message }) => notice(message, "bad")),
    card(
      `${title} (${page["@odata.count"]})`,
      [filters.has("severity") && h("a", { href: "#/keysets" }, "All keysets")],
      live.length > 0 ? table(TITLES, live.map(row)) : empty(nothing),
    ),
    backups.length > 0 && card("Backups", [], table(["Backup", "Keys", ""], backups.map(backupRow))),
    pager(`#/keysets?${filters}&`, Number(query.get("skip")) || 0, PAGE_SIZE, "@odata.nextLink" in page),
  ];
}

/** @param {Listed} keyset @returns {HTMLElement} */
function link({ id }) {
  return h("a", { className: "name", href: path`#/keysets/${id}` }, id);
}

/** @param {Listed} keyset @returns {Child[]} */
function row(keyset) {
  const { status } = keyset;
  const active = keyset.keys.find(({ kid }) => kid === status?.active);
  return [
    link(keyset),
    active
      ? h("div", {}, identifier(active.kid), h("small", {}, `${active.alg} · ${active.origin}`))
      : h("span", { className: "muted" }, "None"),
    status && nextChange(status),
    rotationText(keyset),
    status && healthBadges(keyset, status),
  ];
}

/** @param {Listed} backup @returns {Child[]} */
function backupRow(backup) {
  const restore = button("Restore", () => restoreKeyset(backup), "small");
  const purge = button("Delete for good", () => deleteKeyset(backup), "small danger");
  return [link(backup), String(backup.keys.length), h("div", { className: "actions" }, restore, purge)];
}
