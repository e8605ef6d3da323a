import { call, path } from "./api.js";
import { date, empty, h, identifier, pageHeading, pager, searchForm, table, zoneNote } from "./dom.js";

const PAGE_SIZE = 50;

/** @param {string} keyset Empty for all. @param {number} skip @returns {Promise<import("./dom.js").Child[]>} */
export async function auditPage(keyset, skip) {
  const filter = keyset && path`keyset=${keyset}&`;
  /** @type {import("./api.js").Page<import("./api.js").AuditEvent>} */
  const page = await call("GET", `v1/audit?${filter}$top=${PAGE_SIZE}&$skip=${skip}`);
  const rows = page.value.map(({ at, actor, action, keyset, kid, accessKey }) => [
    date(at),
    actor,
    action,
    keyset,
    kid ? identifier(kid) : accessKey,
  ]);

  const search = searchForm("Keyset", "Filter", keyset, (name) => path`#/audit?keyset=${name}`);
  return [
    pageHeading("Audit", search),
    h(
      "section",
      { className: "card" },
      rows.length > 0 ? table(["When", "Who", "What", "Keyset", "Key"], rows) : empty("No events match."),
    ),
    pager(`#/audit?${filter}`, skip, PAGE_SIZE, "@odata.nextLink" in page),
    zoneNote(),
  ];
}
