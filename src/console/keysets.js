// The list of keysets: those that need attention first, then all of them, narrowed as you type.

import { call, isDeleted, path, readAll } from "./api.js";
import { button, card, empty, h, identifier, notice, pageHeading, pager, searchBox, table, zoneNote } from "./dom.js";
import { redraw, watch } from "./follow.js";
import { essenceOf, healthBadges, nextChange, nextGap, rotationText, warningsOf } from "./health.js";
import { typeText } from "./key-types.js";
import { createKeyset } from "./keyset-dialogs.js";
import { may } from "./roles.js";

/**
 * @typedef {import("./api.js").Keyset & { status: import("./api.js").Status }} Listed A deleted one has no status.
 * @typedef {import("./api.js").Page<Listed>} Page
 * @typedef {import("./dom.js").Child} Child
 */

const PAGE_SIZE = 50;
const MOST_NEEDING_ATTENTION = 10;
const TITLES = ["Keyset", "Active key", "Next change", "Rotation", "Health"];

/** @param {URLSearchParams} query @returns {Promise<Child[]>} */
export async function keysetsPage(query) {
  const text = query.get("search");
  const search = text ? path`&search=${text}` : "";
  const skip = Number(query.get("skip")) || 0;
  /** @type {() => Promise<Page>} */
  const loadPage = () => call("GET", `v1/keysets?$expand=status&$count=true&$top=${PAGE_SIZE}&$skip=${skip}${search}`);
  const [page, troubled] = await Promise.all([
    watch(loadPage, (loaded) => [loaded["@odata.count"], loaded.warnings, essenceOfAll(loaded.value)]),
    watch(() => findTroubled(search), essenceOfAll),
  ]);

  const showsAll = query.has("attention");
  const more =
    !showsAll &&
    troubled.length > MOST_NEEDING_ATTENTION &&
    h("a", { href: `#/keysets?attention${search}` }, `Show all ${troubled.length}`);
  const urgent = showsAll ? troubled : troubled.slice(0, MOST_NEEDING_ATTENTION);
  const nothing = text ? "No keyset matches." : "No keysets here.";
  return [
    pageHeading(
      "Keysets",
      searchBox("Search keysets", query, redraw),
      may("manage") && button("New keyset", createKeyset, "primary"),
    ),
    ...(page.warnings ?? []).map(({ message }) => notice(message, "bad")),
    urgent.length > 0 && card(`Needs attention (${troubled.length})`, [more], table(TITLES, urgent.map(row))),
    card(
      `${text ? "Found" : "All keysets"} (${page["@odata.count"]})`,
      [],
      page.value.length > 0 ? table(TITLES, page.value.map(row)) : empty(nothing),
    ),
    pager(`#/keysets?${search}&`, skip, PAGE_SIZE, "@odata.nextLink" in page),
    zoneNote(),
  ];
}

/** @param {Listed[]} keysets @returns {unknown} */
function essenceOfAll(keysets) {
  return keysets.map(({ id, rotation, status }) => [id, rotation, essenceOf(status)]);
}

/** @param {string} search @returns {Promise<Listed[]>} The most urgent first. */
async function findTroubled(search) {
  // To the service, a secret that is too short to sign is only `info`.
  /** @type {Listed[]} */
  const keysets = await readAll(`v1/keysets?$expand=status&severity=info${search}`);
  const troubled = keysets.filter((keyset) =>
    warningsOf(keyset, keyset.status).some(({ severity }) => severity !== "info"),
  );
  return troubled.sort((one, other) => troubleBeginsAt(one) - troubleBeginsAt(other));
}

/** @param {Listed} keyset @returns {number} */
function troubleBeginsAt(keyset) {
  const { status, keys, rotation } = keyset;
  const warnings = warningsOf(keyset, status);
  // A keyset that has no keys yet has broken nothing.
  if (keys.length === 0 && !rotation) return Number.MAX_VALUE;
  if (warnings.some(({ severity }) => severity === "critical")) return 0;
  /** @type {Record<string, number | undefined>} */
  const deadlines = {
    gapAhead: nextGap(status)?.from,
    certificateExpires: keys.find(({ kid }) => kid === status.active)?.certificate?.notAfter,
  };
  // All other trouble bites when the next key is to take over.
  const nextTurn = status.timeline[0].until ?? Number.MAX_SAFE_INTEGER;
  return Math.min(
    ...warnings.filter(({ severity }) => severity !== "info").map(({ code }) => deadlines[code] ?? nextTurn),
  );
}

/** @param {Listed} keyset @returns {Child[]} */
function row(keyset) {
  const { id, status } = keyset;
  const link = h("a", { className: "name", href: path`#/keysets/${id}` }, id);
  if (isDeleted(keyset)) return [link, "", "", "", h("span", { className: "muted" }, "Deleted")];
  const active = keyset.keys.find(({ kid }) => kid === status.active);
  return [
    link,
    active
      ? h("div", {}, identifier(active.kid), h("small", {}, `${typeText(active)} · ${active.origin}`))
      : h("span", { className: "muted" }, "None"),
    nextChange(status),
    rotationText(keyset),
    healthBadges(keyset, status),
  ];
}
