// The audit trail, with its filters.

import { call } from "./api.js";
import { date, empty, h, identifier, pageHeading, pager, table, zoneNote } from "./dom.js";
import { dateField, field, input, keysetField } from "./fields.js";
import { redraw } from "./follow.js";
import { fromField } from "./time.js";
import { differences } from "./wording.js";

/**
 * @typedef {import("./api.js").AuditEvent} AuditEvent
 * @typedef {import("./dom.js").Child} Child
 */

const PAGE_SIZE = 50;
const FILTERS = ["search", "keyset", "actor", "action", "from", "until"];

/** @param {URLSearchParams} query @returns {Promise<Child[]>} */
export async function auditPage(query) {
  const filters = new URLSearchParams([...query].filter(([name, value]) => FILTERS.includes(name) && value !== ""));
  const prefix = filters.size > 0 ? `${filters}&` : "";
  const skip = Number(query.get("skip")) || 0;
  /** @type {import("./api.js").Page<AuditEvent>} */
  const page = await call("GET", `v1/audit?${prefix}$top=${PAGE_SIZE}&$skip=${skip}`);
  const rows = page.value.map(row);
  return [
    pageHeading("Audit"),
    filterForm(filters),
    h(
      "section",
      { className: "card audit" },
      rows.length > 0 ? table(["When", "Who", "What", "Keyset", "Key or rule"], rows) : empty("No events match."),
    ),
    pager(`#/audit?${prefix}`, skip, PAGE_SIZE, "@odata.nextLink" in page),
    zoneNote(),
  ];
}

/** @param {AuditEvent} event @returns {Child[]} */
function row({ at, actor, actorName, action, keyset, kid, accessKey, trustRule, requestId, changes }) {
  /** @param {"from" | "to"} name */
  const side = (name) =>
    Object.fromEntries(Object.entries(changes ?? {}).map(([member, change]) => [member, change[name]]));
  const lines = differences(side("from"), side("to")).map((line) => h("li", {}, line));
  return [
    date(at, true),
    h(
      "div",
      { title: requestId ? `Request ${requestId}` : "" },
      actorName ?? actor,
      actorName && h("small", {}, actor),
    ),
    changes ? h("details", {}, h("summary", {}, action), h("ul", {}, ...lines)) : action,
    keyset,
    kid ? identifier(kid) : (accessKey ?? trustRule),
  ];
}

/** @param {URLSearchParams} filters @returns {HTMLElement} */
function filterForm(filters) {
  const [search, keyset] = ["search", "keyset"].map((name) => input({ value: filters.get(name) ?? "" }));
  const [fromBox, from] = dateField("From", "", Number(filters.get("from")) || undefined);
  const [untilBox, until] = dateField("Before", "", Number(filters.get("until")) || undefined);
  /** @param {SubmitEvent} event */
  const onsubmit = (event) => {
    event.preventDefault();
    const chosen = new URLSearchParams({
      search: search.value.trim(),
      keyset: keyset.value.trim(),
      from: String(fromField(from.value) ?? ""),
      until: String(fromField(until.value) ?? ""),
    });
    // A change of the address alone would not fetch the same filters again.
    history.pushState(null, "", `#/audit?${chosen}`);
    redraw();
  };
  return h(
    "form",
    { className: "filters", onsubmit },
    field("Part of who or what", search),
    keysetField("Keyset", keyset),
    fromBox,
    untilBox,
    h("button", { type: "submit" }, "Filter"),
  );
}
