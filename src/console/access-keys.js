// Lists of access keys. A value is fetched only when it is asked for, and that is audited.

import {
  POWERS,
  create,
  describe,
  edit,
  nameOf,
  regenerate,
  remove,
  scopeOfKey,
  takesLimits,
} from "./access-key-dialogs.js";
import { call, isDeleted, path, signedIn } from "./api.js";
import { reportFailure } from "./dialog.js";
import {
  badge,
  button,
  card,
  copyButton,
  date,
  empty,
  fill,
  h,
  pageHeading,
  searchBox,
  table,
  zoneNote,
} from "./dom.js";
import { redraw, watch } from "./follow.js";
import { limitsSummary } from "./limits.js";
import { may } from "./roles.js";
import { now } from "./time.js";

/**
 * @typedef {import("./api.js").AccessKey} AccessKey
 * @typedef {import("./dom.js").Child} Child
 */

const TITLES = ["Name", "Kind", "Value", "Dates", ""];
const MOST_SHOWN = 25;
const HIDDEN = "••••••••••••";

/** @param {string} filter @returns {Promise<AccessKey[]>} */
function watchKeys(filter) {
  /** @type {() => Promise<AccessKey[]>} */
  const load = async () => (await call("GET", `v1/access-keys?values=false${filter}`)).value;
  return watch(load, (keys) =>
    keys.map((key) => ({ ...key, lastUsedAt: key.lastUsedAt !== undefined, isExpired: isExpired(key) })),
  );
}

/** @param {URLSearchParams} query @returns {Promise<Child[]>} */
export async function accessKeysPage(query) {
  const keys = await watchKeys("");
  const text = query.get("search") ?? "";
  const words = text.toLowerCase().split(/\s+/);
  const ofServices = keys.filter((key) => !isPermanent(key)).sort((a, b) => b.createdAt - a.createdAt);
  const found = ofServices.filter((key) =>
    words.every((word) => `${describe(key)} ${key.role ?? ""}`.toLowerCase().includes(word)),
  );
  const most = Number(query.get("most")) || MOST_SHOWN;
  const ofAdmins = keys.filter(isPermanent);

  return [
    pageHeading("Access keys", may("own") && button("New access key", () => create(), "primary")),
    card(
      "For services",
      [searchBox("Search by name, kind or keyset", query, redraw)],
      found.length === 0
        ? empty("No access key matches.")
        : h("p", { className: "muted" }, `${Math.min(most, found.length)} of ${found.length}, the newest first`),
      found.length > 0 && table(TITLES, found.slice(0, most).map(row)),
      found.length > most && h("a", { href: path`#/access-keys?most=${4 * most}&search=${text}` }, "Show more"),
    ),
    // They come last, so that the nearest Copy button is never theirs.
    ofAdmins.length > 0 && card("For admins", [], table(TITLES, ofAdmins.map(row))),
    zoneNote(),
  ];
}

/**
 * @param {import("./api.js").Keyset} keyset
 * @returns {Promise<Child>} Nothing for a credential that may not see them.
 */
export async function accessKeysCard(keyset) {
  if (!may("readCredentials", keyset.id)) return null;
  const keys = await watchKeys(path`&keyset=${keyset.id}`);
  const content = keys.length > 0 ? table(TITLES, keys.map(row)) : empty("It has no access key of its own.");
  if (isDeleted(keyset)) return card("Access keys that work again after a restore", [], content);
  return card(
    "Access keys",
    [may("own", keyset.id) && button("New access key", () => create(keyset.id), "small")],
    content,
  );
}

/** @param {AccessKey} key @returns {boolean} */
function isPermanent({ kind }) {
  return kind === "master" || kind === "admin";
}

/** @param {AccessKey} key @returns {boolean} */
function isExpired({ exp = Infinity }) {
  return exp <= now();
}

/** @param {AccessKey} key @returns {Child[]} */
function row(key) {
  const isOwned = may("own", scopeOfKey(key));
  return [
    h("div", {}, h("span", { className: "name" }, nameOf(key)), key.keyset && h("small", {}, `of ${key.keyset}`)),
    h(
      "div",
      {},
      key.kind,
      !key.keyset && h("small", {}, key.role ?? POWERS[key.kind]),
      takesLimits(key) && h("div", {}, limitsSummary(key.limits)),
    ),
    isOwned && !signedIn()?.hardened
      ? valueOnRequest(key)
      : h("small", {}, isOwned ? "Shown only when made" : "For its owners"),
    h(
      "div",
      {},
      h("small", {}, "Since ", date(key.createdAt)),
      key.lastUsedAt === undefined ? h("small", {}, "No use recorded") : h("small", {}, "Used ", date(key.lastUsedAt)),
      key.exp !== undefined && h("small", {}, isExpired(key) ? badge("Expired", "bad") : "Expires", " ", date(key.exp)),
    ),
    isOwned &&
      h(
        "div",
        { className: "actions" },
        !isPermanent(key) && button("Edit", () => edit(key), "small"),
        button("Regenerate", () => regenerate(key), "small"),
        !isPermanent(key) && button("Delete", () => remove(key), "small danger"),
      ),
  ];
}

/** @param {AccessKey} key @returns {HTMLElement} */
function valueOnRequest(key) {
  const value = h("code", {}, HIDDEN);
  /** @returns {Promise<string>} */
  const fetchValue = async () => (await call("GET", path`v1/access-keys/${key.id}`)).key;
  const toggle = async () => {
    const reveal = show.textContent === "Show";
    fill(value, reveal ? await fetchValue() : HIDDEN);
    fill(show, reveal ? "Hide" : "Show");
  };
  const show = button("Show", () => toggle().catch(reportFailure), "small");
  return h("div", { className: "copyable secret" }, value, show, copyButton(fetchValue, `the ${describe(key)}`));
}
