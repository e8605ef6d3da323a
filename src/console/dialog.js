// Forms in modal dialogs, and their fields.

import { button, errorNotice, fill, h } from "./dom.js";
import { UNITS, ZONE, inWholeUnits, toField } from "./time.js";

/**
 * @typedef {import("./dom.js").Child} Child
 * @typedef {{ message: string, warnings?: import("./api.js").Warning[], goTo?: string }} Outcome
 */

/** The page listens for this, draws itself again and reports the outcome. */
export const CHANGED = "changed";

/**
 * If `submit` fails, the dialog stays open with the error and all that was typed.
 * @param {{ title: string, action: string, dangerous?: boolean, submit: () => Promise<Outcome> }} options
 * @param {...Child} content
 */
export function openDialog({ title, action, dangerous, submit }, ...content) {
  const problem = h("div", {});
  const confirm = h("button", { type: "submit", className: dangerous ? "danger solid" : "primary" }, action);
  const cancel = button("Cancel", () => dialog.close());

  /** @param {SubmitEvent} event */
  const onsubmit = async (event) => {
    event.preventDefault();
    confirm.disabled = true;
    try {
      const detail = await submit();
      dialog.close();
      dispatchEvent(new CustomEvent(CHANGED, { detail }));
    } catch (error) {
      fill(problem, errorNotice(error));
      confirm.disabled = false;
      confirm.focus();
    }
  };
  const actions = h("div", { className: "actions" }, cancel, confirm);
  const form = h("form", { onsubmit }, h("h2", {}, title), ...content, problem, actions);
  const dialog = h("dialog", { ariaLabel: title, onclose: () => dialog.remove() }, form);
  document.body.append(dialog);
  dialog.showModal();
}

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

/** @param {string} label @param {string} hint @param {number} [seconds] @returns {[HTMLElement, HTMLInputElement]} */
export function dateField(label, hint, seconds) {
  const value = seconds === undefined ? "" : toField(seconds);
  const control = input({ type: "datetime-local", step: "1", max: "9999-12-30T00:00", value });
  return [field(`${label} (${ZONE})`, control, hint), control];
}

/** @param {string} label @param {number} seconds @param {string} hint @returns {[HTMLElement, () => number]} */
export function spanField(label, seconds, hint) {
  const [count, , size] = inWholeUnits(seconds);
  const amount = input({ type: "number", min: "1", required: true, value: String(count) });
  const unit = select(
    UNITS.map(([name, size]) => [String(size), `${name}s`]),
    String(size),
  );
  const row = h("div", { className: "pair" }, field(label, amount, hint), field("Unit", unit));
  return [row, () => amount.valueAsNumber * Number(unit.value)];
}
