// The fields of forms.

import { call, path } from "./api.js";
import { button, fill, h } from "./dom.js";
import { UNITS, ZONE, fromField, inWholeUnits, now, toField } from "./time.js";
import { areEqual } from "./wording.js";

/** For an input that takes the name of a keyset or a trust rule. */
export const NAME_RULES = {
  required: true,
  maxLength: 128,
  pattern: "[A-Za-z0-9_\\-]+",
  title: "Letters, digits, _ and -",
};

let lists = 0;

/** @param {string} label @param {HTMLElement} control @param {string} [hint] @returns {HTMLElement} */
export function field(label, control, hint) {
  const labelled = h("label", {}, h("span", {}, label), control);
  control.ariaLabel = label;
  return h("div", { className: "field" }, labelled, hint && h("small", {}, hint));
}

/** @param {Partial<Omit<HTMLInputElement, "style">>} [properties] @returns {HTMLInputElement} */
export function input(properties) {
  return h("input", { autocomplete: "off", spellcheck: false, ...properties });
}

/** @param {[string, string][]} options Values and their labels. @param {string} [chosen] @returns {HTMLSelectElement} */
export function select(options, chosen) {
  return h("select", {}, ...options.map(([value, label]) => h("option", { value, selected: value === chosen }, label)));
}

/** @param {string} label @param {HTMLInputElement} control @param {string} [hint] @returns {HTMLElement} */
export function tickField(label, control, hint) {
  return h(
    "div",
    { className: "field" },
    h("label", { className: "tick" }, control, label),
    hint && h("small", {}, hint),
  );
}

/** Tells the form, as typing would. @param {HTMLInputElement} control @param {string} value */
export function setValue(control, value) {
  control.value = value;
  control.dispatchEvent(new Event("input", { bubbles: true }));
}

/** @param {string} label @param {string} hint @param {number} [seconds] @returns {[HTMLElement, HTMLInputElement]} */
export function dateField(label, hint, seconds) {
  const value = seconds === undefined ? "" : toField(seconds);
  const control = input({ type: "datetime-local", step: "1", max: "9999-12-31T23:59:59", value });
  return [field(`${label} (${ZONE})`, control, hint), control];
}

/** @param {number} [seconds] @returns {[HTMLElement, () => number | null]} */
export function expiryField(seconds) {
  const [element, control] = dateField("Expires", "Empty for never.", seconds);
  const shortcuts = [30, 90, 365].map((days) =>
    button(`In ${days} days`, () => setValue(control, toField(now() + days * 86400)), "small"),
  );
  element.append(h("div", { className: "badges shortcuts" }, ...shortcuts));
  return [element, () => fromField(control.value)];
}

/**
 * @param {string} label @param {number | undefined} seconds @param {string} hint @param {boolean} required
 * @returns {[HTMLElement, () => number]} It gives NaN while it is empty.
 */
export function spanField(label, seconds, hint, required = true) {
  const [count, , size] = inWholeUnits(seconds ?? 60);
  const amount = input({ type: "number", min: "1", required, value: seconds === undefined ? "" : String(count) });
  const unit = select(
    UNITS.map(([name, size]) => [String(size), `${name}s`]),
    String(size),
  );
  const row = h("div", { className: "pair" }, field(label, amount, hint), field("Unit", unit));
  return [row, () => amount.valueAsNumber * Number(unit.value)];
}

/**
 * Lists the keysets whose ids fit what has been typed.
 * @param {string} label @param {HTMLInputElement} control @param {string} [hint] @param {string[]} [first] Other choices.
 * @returns {HTMLElement}
 */
export function keysetField(label, control, hint, first = []) {
  const list = h("datalist", { id: `list-${++lists}` });
  control.setAttribute("list", list.id);
  const suggest = async () => {
    // In a field for several, only the last is being typed.
    const [, done, typed] = control.value.match(/^(.*[\s,])?(.*)$/) ?? [];
    const search = typed ? path`&search=${typed}` : "";
    /** @type {import("./api.js").Page<{ id: string }>} */
    const { value } = await call("GET", `v1/keysets?$top=50${search}`).catch(() => ({ value: [] }));
    const ids = value.map(({ id }) => id).filter((id) => !id.includes("."));
    fill(list, ...[...first, ...ids].map((id) => h("option", { value: (done ?? "") + id })));
  };
  control.addEventListener("focus", suggest);
  control.addEventListener("input", suggest);
  const element = field(label, control, hint);
  element.append(list);
  return element;
}

/**
 * Sending a field that nobody touched would undo what somebody else has done to it since.
 * @template {Record<string, unknown>} T
 * @param {() => T} read Gives all that the form holds.
 * @returns {() => Partial<T>} Gives what differs from how the form began.
 */
export function onlyChanged(read) {
  const initial = read();
  return () =>
    /** @type {Partial<T>} */ (
      Object.fromEntries(Object.entries(read()).filter(([name, value]) => !areEqual(value, initial[name])))
    );
}
