// Lists of access keys. A value is put into the page only when it is asked for.

import { POWERS, create, describe, edit, nameOf, regenerate, remove, takesLimits } from "./access-key-dialogs.js";
import { call, isDeleted, path } from "./api.js";
import {
  badge,
  button,
  card,
  copyButton,
  date,
  empty,
  fill,
  h,
  needsRole,
  pageHeading,
  searchBox,
  table,
  zoneNote,
} from "./dom.js";
import { limitsSummary } from "./limits.js";
import { may } from "./roles.js";

/**
 * @typedef {import("./api.js").AccessKey} AccessKey
 * @typedef {import("./dom.js").Child} Child
 */

const TITLES = ["Name", "Kind", "Value", "Dates", ""];
const MOST_SHOWN = 25;

/** @returns {Promise<Child[]>} */
export async function accessKeysPage() {
  if (!may("readCredentials")) return needsRole("Access keys", "Auditor or Owner");
  /** @type {{ value: AccessKey[] }} */
  const list = await call("GET", "v1/access-keys?values=false");
  const ofServices = list.value.filter((key) => !isPermanent(key)).sort((a, b) => b.createdAt - a.createdAt);
  const results = h("div", { className: "stack" });
  /** @param {string} text @param {number} most */
  const show = (text, most = MOST_SHOWN) => {
    const words = text.toLowerCase().split(/\s+/);
    const found = ofServices.filter((key) => words.every((word) => describe(key).toLowerCase().includes(word)));
    const count = `${Math.min(most, found.length)} of ${found.length}, the newest first`;
    fill(
      results,
      found.length === 0 ? empty("No access key matches.") : h("p", { className: "muted" }, count),
      found.length > 0 && table(TITLES, found.slice(0, most).map(row)),
      found.length > most && button("Show more", () => show(text, 4 * most)),
    );
  };
  show("");
  return [
    pageHeading(
      "Access keys",
      button("New access key", () => create(), "primary"),
    ),
    card("For services", [searchBox("Search by name, kind or keyset", "", show)], results),
    // They come last, so that the nearest Copy button is never theirs.
    card("For admins", [], table(TITLES, list.value.filter(isPermanent).map(row))),
    zoneNote(),
  ];
}

/**
 * @param {import("./api.js").Keyset} keyset
 * @returns {Promise<Child>} Nothing for a credential that may not see them.
 */
export async function accessKeysCard(keyset) {
  if (!may("readCredentials", keyset.id)) return null;
  /** @type {{ value: AccessKey[] }} */
  const list = await call("GET", path`v1/access-keys?values=false&keyset=${keyset.id}`);
  const content =
    list.value.length > 0 ? table(TITLES, list.value.map(row)) : empty("It has no access key of its own.");
  if (isDeleted(keyset)) return card("Access keys that work again after a restore", [], content);
  return card("Access keys", [button("New access key", () => create(keyset.id), "small")], content);
}

/** @param {AccessKey} key @returns {boolean} */
function isPermanent({ kind }) {
  return kind === "master" || kind === "admin";
}

/** @param {AccessKey} key @returns {Child[]} */
function row(key) {
  const value = h("code", {}, "••••••••••••");
  const fetchValue = async () => (await call("GET", path`v1/access-keys/${key.id}`)).key;
  const toggle = async () => {
    const reveal = show.textContent === "Show";
    fill(value, reveal ? await fetchValue() : "••••••••••••");
    fill(show, reveal ? "Hide" : "Show");
  };
  const show = button("Show", toggle, "small");
  return [
    h("div", {}, h("span", { className: "name" }, nameOf(key)), key.keyset && h("small", {}, `of ${key.keyset}`)),
    h(
      "div",
      {},
      key.kind,
      !key.keyset && h("small", {}, POWERS[key.kind]),
      takesLimits(key.kind) && h("div", {}, limitsSummary(key.limits)),
    ),
    h("div", { className: "copyable secret" }, value, show, copyButton(fetchValue, `the ${describe(key)}`)),
    h(
      "div",
      {},
      h("small", {}, "Since ", date(key.createdAt)),
      key.lastUsedAt === undefined ? h("small", {}, "No use recorded") : h("small", {}, "Used ", date(key.lastUsedAt)),
      key.exp !== undefined && expiry(key.exp),
    ),
    h(
      "div",
      { className: "actions" },
      !isPermanent(key) && button("Edit", () => edit(key), "small"),
      button("Regenerate", () => regenerate(key), "small"),
      !isPermanent(key) && button("Delete", () => remove(key), "small danger"),
    ),
  ];
}

/** @param {number} exp @returns {HTMLElement} */
function expiry(exp) {
  return h("small", {}, exp * 1000 <= Date.now() ? badge("Expired", "bad") : "Expires", " ", date(exp));
}
