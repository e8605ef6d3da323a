// Forms in modal dialogs, and their fields.

import { Consent, NeedsConsent } from "./consent.js";
import { button, errorNotice, fill, h } from "./dom.js";
import { UNITS, ZONE, inWholeUnits, toField } from "./time.js";

/**
 * @typedef {import("./dom.js").Child} Child
 * @typedef {{ message: string, detail?: Child, warnings?: import("./api.js").Warning[], goTo?: string }} Outcome
 */

/** The page listens for this, draws itself again and reports the outcome. */
export const CHANGED = "changed";

/** For an input that takes the name of a keyset or a trust rule. */
export const NAME_RULES = {
  required: true,
  maxLength: 128,
  pattern: "[A-Za-z0-9_\\-]+",
  title: "Letters, digits, _ and -",
};

/**
 * If `submit` fails, the dialog stays open with the error and all that was typed. It changes a keyset through `make`,
 * which shows grave warnings first. A dialog that only asks about one `change` shows them as it opens.
 * @param {{ title: string, action: string, dangerous?: boolean, change?: import("./consent.js").Change,
 *   submit: (make: import("./consent.js").Make) => Promise<Outcome> }} options
 * @param {...Child} content
 */
export function openDialog({ title, action, dangerous, change, submit }, ...content) {
  const problem = h("div", {});
  const consent = new Consent(h("div", { className: "stack" }));
  const confirm = h("button", { type: "submit", className: dangerous ? "danger solid" : "primary" }, action);
  const cancel = button("Cancel", () => dialog.close());

  /** @param {SubmitEvent} event */
  const onsubmit = async (event) => {
    event.preventDefault();
    confirm.disabled = true;
    fill(problem);
    try {
      const detail = await submit(consent.make);
      dialog.close();
      dispatchEvent(new CustomEvent(CHANGED, { detail }));
    } catch (error) {
      confirm.disabled = false;
      if (error instanceof NeedsConsent) {
        confirm.textContent = "Go on";
        // A key that is held down must not agree to what it has not seen.
        cancel.focus();
      } else {
        fill(problem, errorNotice(error));
        confirm.focus();
      }
    }
  };
  const oninput = () => {
    if (change) return;
    consent.forget();
    confirm.textContent = action;
  };
  const actions = h("div", { className: "actions" }, cancel, confirm);
  const form = h("form", { onsubmit, oninput }, h("h2", {}, title), ...content, consent.place, problem, actions);
  const dialog = h("dialog", { ariaLabel: title, onclose: () => dialog.remove() }, form);
  document.body.append(dialog);
  dialog.showModal();
  if (change) {
    confirm.disabled = true;
    consent
      .preview(change)
      .catch((error) => fill(problem, errorNotice(error)))
      .finally(() => (confirm.disabled = false));
  }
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
