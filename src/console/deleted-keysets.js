// The keysets that were deleted, and can be restored.

import { call, path, readAll } from "./api.js";
import { button, date, empty, h, pageHeading, searchBox, table, zoneNote } from "./dom.js";
import { redraw, watch } from "./follow.js";
import { contentsOf } from "./health.js";
import { deleteKeyset, restoreKeyset } from "./keyset-dialogs.js";
import { may } from "./roles.js";

/**
 * @typedef {import("./api.js").AuditEvent} AuditEvent
 * @typedef {import("./api.js").Keyset} Keyset
 * @typedef {import("./dom.js").Child} Child
 */

const MOST_SHOWN = 200;

/** @param {URLSearchParams} query @returns {Promise<Child[]>} */
export async function deletedKeysetsPage(query) {
  /** @type {[Keyset[], AuditEvent[]]} */
  const [all, deletions] = await Promise.all([watch(() => readAll("v1/keysets?search=.bak")), lastDeletions()]);
  const text = query.get("search")?.toLowerCase() ?? "";
  const found = all.filter(({ id }) => id.toLowerCase().includes(text));
  found.sort((one, other) => (deletionOf(other, deletions)?.at ?? 0) - (deletionOf(one, deletions)?.at ?? 0));

  /** @param {Keyset} keyset @returns {Child[]} */
  const row = (keyset) => [
    h("a", { className: "name", href: path`#/keysets/${keyset.id}` }, keyset.id),
    whenDeleted(keyset, deletions),
    h("span", { className: "wraps" }, contentsOf(keyset)),
    may("manage", keyset.id) &&
      h(
        "div",
        { className: "actions" },
        button("Restore", () => restoreKeyset(keyset), "small"),
        button("Delete for good", () => deleteKeyset(keyset), "small danger"),
      ),
  ];
  return [
    pageHeading("Deleted keysets", searchBox("Search deleted keysets", query, redraw)),
    h(
      "section",
      { className: "card" },
      found.length > 0
        ? table(["Keyset", "Deleted", "Holds", ""], found.slice(0, MOST_SHOWN).map(row))
        : empty(text ? "No deleted keyset matches." : "No keyset has been deleted."),
      found.length > MOST_SHOWN &&
        h("p", { className: "muted" }, `${MOST_SHOWN} of ${found.length}. Search to find the others.`),
    ),
    zoneNote(),
  ];
}

/** @param {Keyset} [keyset] Only this one's. @returns {Promise<AuditEvent[]>} None for a caller who may not read the audit trail. */
export async function lastDeletions(keyset) {
  if (!may("audit", keyset?.id)) return [];
  const filter = keyset ? path`&keyset=${keyset.id.split(".")[0]}` : "";
  // The page is of use without them.
  return (await call("GET", `v1/audit?action=keyset.delete${filter}`).catch(() => ({ value: [] }))).value;
}

/** @param {Keyset} keyset @param {AuditEvent[]} deletions @returns {AuditEvent | undefined} The last of a keyset of its id. */
function deletionOf(keyset, deletions) {
  const id = keyset.id.split(".")[0].toLowerCase();
  return deletions.find((event) => event.keyset?.toLowerCase() === id);
}

/** @param {Keyset} keyset @param {AuditEvent[]} deletions @returns {HTMLElement} */
export function whenDeleted(keyset, deletions) {
  const event = deletionOf(keyset, deletions);
  if (!event) return date(null);
  // One with a number was moved aside by a later deletion.
  if (keyset.id.split(".").length > 2) return h("div", {}, "Before ", date(event.at));
  return h("div", {}, date(event.at), h("small", {}, `by ${event.actorName ?? event.actor}`));
}
