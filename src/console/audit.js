// The audit trail, with its filters.

import { call } from "./api.js";
import { dateField, field, input } from "./dialog.js";
import { date, empty, h, identifier, pageHeading, pager, table, zoneNote } from "./dom.js";
import { fromField } from "./time.js";

/**
 * @typedef {import("./api.js").AuditEvent} AuditEvent
 * @typedef {import("./dom.js").Child} Child
 */

const PAGE_SIZE = 50;
const FILTERS = ["keyset", "actor", "action", "from", "until"];

/** @param {URLSearchParams} query @param {number} skip @returns {Promise<Child[]>} */
export async function auditPage(query, skip) {
  const filters = new URLSearchParams([...query].filter(([name, value]) => FILTERS.includes(name) && value !== ""));
  const prefix = filters.size > 0 ? `${filters}&` : "";
  /** @type {import("./api.js").Page<AuditEvent>} */
  const page = await call("GET", `v1/audit?${prefix}$top=${PAGE_SIZE}&$skip=${skip}`);
  const rows = page.value.map(row);
  return [
    pageHeading("Audit"),
    filterForm(filters),
    h(
      "section",
      { className: "card" },
      rows.length > 0 ? table(["When", "Who", "What", "Keyset", "Key or rule"], rows) : empty("No events match."),
    ),
    pager(`#/audit?${prefix}`, skip, PAGE_SIZE, "@odata.nextLink" in page),
    zoneNote(),
  ];
}

/** @param {AuditEvent} event @returns {Child[]} */
function row({ at, actor, action, keyset, kid, accessKey, trustRule, requestId, changes }) {
  const differences = Object.entries(changes ?? {}).map(
    ([member, { from, to }]) => `${member}: ${JSON.stringify(from)} → ${JSON.stringify(to)}`,
  );
  const what = changes
    ? h("details", {}, h("summary", {}, action), h("pre", { className: "wraps" }, differences.join("\n")))
    : action;
  return [
    date(at),
    h("span", { className: "wraps", title: requestId ? `Request ${requestId}` : "" }, actor),
    what,
    keyset,
    kid ? identifier(kid) : (accessKey ?? trustRule),
  ];
}

/** @param {URLSearchParams} filters @returns {HTMLElement} */
function filterForm(filters) {
  const [keyset, actor, action] = ["keyset", "actor", "action"].map((name) =>
    input({ value: filters.get(name) ?? "" }),
  );
  const [fromBox, from] = dateField("From", "", Number(filters.get("from")) || undefined);
  const [untilBox, until] = dateField("Before", "", Number(filters.get("until")) || undefined);
  /** @param {SubmitEvent} event */
  const onsubmit = (event) => {
    event.preventDefault();
    const chosen = new URLSearchParams({
      keyset: keyset.value.trim(),
      actor: actor.value.trim(),
      action: action.value.trim(),
      from: String(fromField(from.value) ?? ""),
      until: String(fromField(until.value) ?? ""),
    });
    location.hash = `#/audit?${chosen}`;
  };
  return h(
    "form",
    { className: "filters", onsubmit },
    field("Keyset", keyset),
    field("Actor", actor),
    field("Action", action),
    fromBox,
    untilBox,
    h("button", { type: "submit" }, "Filter"),
  );
}
