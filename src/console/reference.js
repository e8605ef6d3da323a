// The OpenAPI document as a page. It needs no credential.

import { badge, card, errorNotice, fill, find, h, pageHeading, table } from "./dom.js";

/**
 * @typedef {import("./dom.js").Child} Child
 * @typedef {{ $ref?: string, type?: string | string[], description?: string, enum?: unknown[], items?: Schema,
 *   properties?: Record<string, Schema>, required?: string[], allOf?: Schema[], oneOf?: Schema[], anyOf?: Schema[]
 *   }} Schema
 * @typedef {{ content?: Record<string, { schema: Schema }> }} Body
 * @typedef {{ operationId: string, tags: string[], summary: string, description: string, requestBody?: Body,
 *   parameters: { name: string, in: string, description: string }[], responses: Record<string, Body> }} Operation
 * @typedef {{ info: { description: string }, paths: Record<string, Record<string, Operation>>,
 *   components: { schemas: Record<string, Schema> } }} Api
 */

/** @param {string} text @returns {Child[]} The little Markdown that descriptions use. */
function inline(text) {
  return text.split(/(`[^`]+`|\*\*[^*]+\*\*)/).map((part) => {
    if (part.startsWith("`")) return h("code", {}, part.slice(1, -1));
    return part.startsWith("**") ? h("strong", {}, part.slice(2, -2)) : part;
  });
}

/** @param {string} text @returns {Child[]} */
function paragraphs(text) {
  return text
    .split("\n\n")
    .map((block) =>
      block.startsWith("```") ? h("pre", {}, block.split("\n").slice(1, -1).join("\n")) : h("p", {}, ...inline(block)),
    );
}

/** @param {Schema} schema @returns {Schema[]} */
function partsOf({ allOf = [], oneOf = [], anyOf = [] }) {
  return [...allOf, ...oneOf, ...anyOf].filter(({ type }) => type !== "null");
}

/** @param {Schema} schema @returns {Child[]} Its type in words, with a link for one that has a name. */
function typeOf(schema) {
  const name = schema.$ref?.split("/").at(-1);
  if (name) return [h("a", { href: `#${name}` }, name)];
  if (schema.items) return ["list of ", ...typeOf(schema.items)];
  if (schema.enum) return [schema.enum.join(", ")];
  const parts = partsOf(schema).map(typeOf);
  if (parts.length > 0) return parts.flatMap((part, index) => (index > 0 ? [" or ", ...part] : part));
  return [
    [schema.type ?? "any"]
      .flat()
      .filter((type) => type !== "null")
      .join(" or "),
  ];
}

/** @param {Schema} schema @returns {Map<string, Child[]>} A row for each of its members and of its parts'. */
function membersOf(schema) {
  const name = schema.$ref?.split("/").at(-1);
  if (name) return membersOf(api.components.schemas[name]);
  const rows = new Map(partsOf(schema).flatMap((part) => [...membersOf(part)]));
  for (const [member, property] of Object.entries(schema.properties ?? {})) {
    const description = [property, ...partsOf(property)].find((each) => each.description)?.description ?? "";
    rows.set(member, [
      h("div", {}, h("code", {}, member), schema.required?.includes(member) && h("small", {}, "required")),
      h("span", {}, ...typeOf(property)),
      h("span", {}, ...inline(description)),
    ]);
  }
  return rows;
}

/** @param {string} title @param {Body | undefined} body @returns {Child[]} */
function bodySection(title, body) {
  const [[type, content] = []] = Object.entries(body?.content ?? {});
  if (!content) return [];
  const rows = [...membersOf(content.schema).values()];
  return [h("h3", {}, title), rows.length > 0 ? table(["Member", "Type", "Meaning"], rows) : h("code", {}, type)];
}

/** @param {string} id @param {Child[]} summary @param {Child[]} content @returns {HTMLElement} */
function entry(id, summary, content) {
  return h("details", { id }, h("summary", {}, ...summary), h("div", { className: "stack" }, ...content));
}

/** @param {{ method: string, route: string, operation: Operation }} call @returns {HTMLElement} */
function operationEntry({ method, route, operation }) {
  const tone = method === "get" ? "info" : method === "delete" ? "bad" : "good";
  const parameters = operation.parameters.map((it) => [
    h("code", {}, it.name),
    it.in,
    h("span", {}, ...inline(it.description)),
  ]);
  return entry(
    operation.operationId,
    [badge(method.toUpperCase(), tone), " ", h("code", {}, route), h("small", {}, ...inline(operation.summary))],
    [
      ...paragraphs(operation.description),
      ...(parameters.length > 0 ? [h("h3", {}, "Parameters"), table(["Name", "In", "Meaning"], parameters)] : []),
      ...bodySection("Request", operation.requestBody),
      ...bodySection("Answer", operation.responses[200] ?? operation.responses[201]),
    ],
  );
}

/** @param {[string, Schema]} named @returns {HTMLElement} */
function typeEntry([name, schema]) {
  const rows = [...membersOf(schema).values()];
  const content = rows.length > 0 ? table(["Member", "Type", "Meaning"], rows) : h("p", {}, ...typeOf(schema));
  return entry(name, [h("code", {}, name), h("small", {}, ...inline(schema.description ?? ""))], [content]);
}

function openTheLinkedEntry() {
  const linked = document.getElementById(location.hash.slice(1));
  if (linked instanceof HTMLDetailsElement) linked.open = true;
  linked?.scrollIntoView();
}

/** @type {Api} */
const api = await fetch("../openapi.json")
  .then((response) => response.json())
  .catch((error) => {
    fill(find("main"), errorNotice(error));
    throw error;
  });
const calls = Object.entries(api.paths).flatMap(([route, methods]) =>
  Object.entries(methods).map(([method, operation]) => ({ method, route, operation })),
);
const tags = [...new Set(calls.map(({ operation }) => operation.tags[0]))];
/** @param {string} tag */
const section = (tag) =>
  card(
    tag[0].toUpperCase() + tag.slice(1),
    [],
    ...calls.filter((it) => it.operation.tags[0] === tag).map(operationEntry),
  );
fill(
  find("main"),
  pageHeading("API reference"),
  ...paragraphs(api.info.description),
  ...tags.map(section),
  card("Types", [], ...Object.entries(api.components.schemas).map(typeEntry)),
);
addEventListener("hashchange", openTheLinkedEntry);
openTheLinkedEntry();
