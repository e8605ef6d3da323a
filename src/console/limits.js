// Limits on what a caller may sign: as a form, or as JSON for what the form cannot say.

import { parseExactly } from "./api.js";
import { merged } from "./consent.js";
import { badge, button, errorNotice, fill, h } from "./dom.js";
import { field, input, select, spanField, tickField } from "./fields.js";
import { areEqual, valueText } from "./wording.js";

/**
 * @typedef {import("./api.js").Limits} Limits
 * @typedef {[HTMLElement, () => string]} JsonSource The function gives JSON, which is "null" for nothing.
 */

/**
 * Why these limits may not be what their writer meant.
 * @param {Limits | null | undefined} limits @returns {string | undefined}
 */
export function doubtAbout(limits) {
  if (allowsAnyClaims(limits)) {
    const cause = limits ? "No claim has a rule" : "It has no limits";
    return `${cause}, so its holder can sign any claims, as anybody. To limit it, fill in a claim such as sub.`;
  }
  const rules = Object.entries(limits?.claims ?? {});
  if (rules.length === 0) return "No claim is allowed, not even sub. Fill in the claims that it needs.";
  const [name, rule = {}] =
    rules.find(([name, { value }]) => name !== "scope" && typeof value === "string" && / |\*$/.test(value)) ?? [];
  if (!name) return undefined;
  return `Every token gets exactly “${rule.value}” as ${name}. For several values or a prefix, choose “is one of”.`;
}

/** @param {Limits | null | undefined} limits @returns {boolean} */
function allowsAnyClaims(limits) {
  const rules = Object.values(limits?.claims ?? {});
  return !limits || (limits.otherClaims === true && rules.every((rule) => Object.keys(rule).length === 0));
}

/**
 * @param {unknown} base What the form began with. @param {string} typed As JSON. @param {unknown} current
 * @param {number} depth As for `merged`.
 * @returns {string} What was typed, with what somebody else has changed meanwhile.
 */
export function mergedJson(base, typed, current, depth) {
  return areEqual(base, current) ? typed : JSON.stringify(merged(base, parseExactly(typed), current, depth) ?? null);
}

/** The limits are taken apart, and so are their claims. */
export const LIMITS_DEPTH = 2;

/**
 * The text is sent as it was typed, so that the service sees a repeated member, which the browser's parser would hide.
 * @param {string} label @param {object | undefined} value @param {string} hint
 * @returns {JsonSource}
 */
export function jsonField(label, value, hint) {
  const text = value ? JSON.stringify(value, null, 2) : "";
  const control = h("textarea", {
    value: text,
    rows: Math.min(12, Math.max(4, text.split("\n").length)),
    spellcheck: false,
  });
  const read = () => {
    const typed = control.value.trim();
    if (typed === "") return "null";
    try {
      if (!typed.startsWith("{")) throw new Error("it must begin with {");
      JSON.parse(typed);
    } catch (error) {
      throw new Error(`${label}: not a JSON object: ${error instanceof Error ? error.message : error}`, {
        cause: error,
      });
    }
    return typed;
  };
  return [field(label, control, hint), read];
}

/** @param {Limits | undefined} limits @param {boolean} isForTokens Whether a claim can be copied from the caller's token. @returns {JsonSource} */
export function limitsField(limits, isForTokens = false) {
  const [form, readForm] = limitsForm(limits, isForTokens);
  const element = h("section", { className: "stack limits" });
  let read = readForm;
  /** @param {Limits | undefined} value */
  const useJson = (value) => {
    const [text, readText] = jsonField("Limits", value, "What it may sign, as JSON. Empty lets it sign anything.");
    read = readText;
    fill(element, text);
    text.querySelector("textarea")?.focus();
  };
  const problem = h("div", {});
  const leaveTheForm = () => {
    try {
      useJson(parseExactly(readForm()) ?? undefined);
    } catch (error) {
      fill(problem, errorNotice(error));
    }
  };
  fill(
    element,
    h("div", { className: "heading" }, h("h3", {}, "Limits"), button("Edit as JSON", leaveTheForm, "small")),
    problem,
    form,
  );
  // The form is shown only if it would give back the very same limits.
  if (!areEqual(sorted(JSON.parse(readForm())), sorted(limits))) useJson(limits);
  return [element, () => read()];
}

/** @param {Limits | null | undefined} limits @returns {unknown} */
function sorted(limits) {
  return limits && Object.entries(limits).sort(([one], [other]) => one.localeCompare(other));
}

/** @param {Limits | undefined} limits @param {boolean} isForTokens @returns {JsonSource} */
function limitsForm(limits, isForTokens) {
  /** @type {(() => [string, object] | null)[]} */
  const readers = [];
  const rows = h("div", { className: "stack" });
  /** @param {string} name @param {Record<string, any>} rule */
  const addRow = (name, rule) => {
    const [row, read] = claimRow(readers.length + 1, name, rule, isForTokens);
    readers.push(read);
    rows.append(row);
    return row;
  };
  const usual = { sub: { value: "" }, aud: { value: "" }, scope: { oneOf: [] } };
  for (const [name, rule] of Object.entries(limits?.claims ?? usual)) addRow(name, rule);

  const others = input({ type: "checkbox", checked: limits?.otherClaims ?? false });
  const [lifetimeField, lifetime] = spanField(
    "Tokens last at most",
    limits?.maxLifetimeSeconds,
    "Empty for the keyset's limit.",
    false,
  );
  const rate = input({ type: "number", min: "1", value: JSON.stringify(limits?.perSecond) ?? "" });
  const form = h(
    "div",
    { className: "stack" },
    h(
      "small",
      {},
      "A row without a value is left out. After “one of”, separate values with spaces, and end a prefix with *.",
    ),
    rows,
    button("Add a claim", () => addRow("", { value: "" }).querySelector("input")?.focus(), "small"),
    tickField("Allow other claims", others),
    lifetimeField,
    field("Tokens a second", rate, "On each replica. Empty for no limit."),
  );
  const read = () => {
    const claims = readers.map((reader) => reader()).filter((rule) => rule !== null);
    if (new Set(claims.map(([name]) => name)).size < claims.length)
      throw new Error("Limits: a claim has two rows; keep one");
    const json = JSON.stringify({
      claims: claims.length > 0 ? Object.fromEntries(claims) : undefined,
      otherClaims: others.checked || undefined,
      maxLifetimeSeconds: lifetime() || undefined,
      perSecond: rate.valueAsNumber || undefined,
    });
    return json === "{}" ? "null" : json;
  };
  return [form, read];
}

/**
 * @param {number} number @param {string} claim @param {Record<string, any>} rule @param {boolean} isForTokens
 * @returns {[HTMLElement, () => [string, object] | null]}
 */
function claimRow(number, claim, rule, isForTokens) {
  /** @type {[string, string][]} */
  const kinds = [
    ["value", "is"],
    ["oneOf", "is one of"],
    ["optional", "is absent, or one of"],
    ["any", "is anything"],
  ];
  if (isForTokens) kinds.push(["from", "is the token's claim"]);
  const kind = select(
    kinds,
    rule.optional ? "optional" : (["value", "oneOf", "from"].find((it) => it in rule) ?? "any"),
  );
  const name = input({ value: claim, ariaLabel: `Claim ${number}` });
  const value = input({
    value: rule.oneOf?.join(" ") ?? rule.from ?? String(typeof rule.value === "string" ? rule.value : ""),
  });
  const update = () => {
    kind.ariaLabel = `Rule for ${name.value || `claim ${number}`}`;
    value.ariaLabel = `Value of ${name.value || `claim ${number}`}`;
    value.disabled = kind.value === "any";
  };
  update();
  /** @returns {[string, object] | null} */
  const read = () => {
    const [named, text] = [name.value.trim(), value.value.trim()];
    if (kind.value === "any") return named ? [named, {}] : null;
    if (text === "") return null;
    if (named === "") throw new Error(`Limits: the value ${text} has no claim`);
    if (kind.value === "value" || kind.value === "from") return [named, { [kind.value]: text }];
    return [named, { oneOf: text.split(/\s+/), optional: kind.value === "optional" || undefined }];
  };
  return [h("div", { className: "claim", oninput: update }, name, kind, value), read];
}

/** @param {object} members @param {Record<string, string | undefined>} asText Members that are JSON already. @returns {string} */
export function bodyWith(members, asText) {
  const written = Object.entries(members).map(([name, value]) => [name, JSON.stringify(value)]);
  const all = Object.entries({ ...Object.fromEntries(written), ...asText }).filter(([, text]) => text !== undefined);
  return `{${all.map(([name, text]) => `"${name}": ${text}`).join(", ")}}`;
}

/** For a new access key or a rule, where a null gets a warning. @param {string | undefined} json @returns {string | undefined} */
export function unlessNull(json) {
  return json === "null" ? undefined : json;
}

/** @param {Limits} [limits] @returns {HTMLElement} */
export function limitsSummary(limits) {
  if (!limits) return badge("Signs anything", "warn");
  return h(
    "details",
    {},
    h("summary", {}, allowsAnyClaims(limits) ? badge("Signs any claims", "warn") : badge("Limited", "good")),
    h("code", { className: "wraps" }, valueText("limits", limits)),
  );
}
