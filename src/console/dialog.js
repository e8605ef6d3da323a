// Forms in modal dialogs. One makes its change at most once, only while it is open, and never past a warning unseen.

import { ApiError, call } from "./api.js";
import { NeedsConsent, graveAmong, warningNotice } from "./consent.js";
import { button, errorNotice, fill, h, notice } from "./dom.js";

/**
 * @typedef {import("./dom.js").Child} Child
 * @typedef {{ message: string, tone?: "good" | "warn" | "bad", detail?: Child, warnings?: import("./api.js").Warning[],
 *   goTo?: string }} Outcome
 * @typedef {{ method: string, target: string, body?: object | string, headers?: Record<string, string> }} Change
 * @typedef {{ alsoAsk?: string[], concern?: (preview: any) => string | undefined, explain?: (preview: any) => Child }}
 *   Caution More warnings to ask about, a reason to ask that is no warning of the service's, and what to show below them.
 * @typedef {{ title: string, action: string, dangerous?: boolean, guard?: import("./consent.js").Guard<any>,
 *   opensWith?: [Change, Caution?], submit: (attempt: Attempt) => Promise<Outcome> }} Options
 */

/** The page listens for this, draws itself again and reports the outcome. */
export const CHANGED = "changed";

/** @type {Outcome} */
export const NOTHING_CHANGED = { message: "Nothing was changed." };

/** Thrown in place of making a change whose dialog has been closed. */
class Cancelled extends Error {}

/** What a dialog's `submit` makes its change through. */
export class Attempt {
  /** What has been shown of the form as it is now. @type {Set<string>} */
  shown = new Set();
  /** Whether a change was sent and got no response, and so may have been made. */
  wasLost = false;
  isSending = false;
  /** @type {(isSending: boolean) => void} */
  onSending = () => {};

  /** @param {HTMLDialogElement} dialog @param {Options["guard"]} guard */
  constructor(dialog, guard) {
    this.dialog = dialog;
    this.guard = guard;
  }

  /** Goes on only once this has been shown. @param {string | undefined} message */
  ask(message) {
    if (message === undefined || this.shown.has(message)) return;
    this.shown.add(message);
    throw new NeedsConsent(notice(message, "warn"));
  }

  /**
   * The grave warnings of a dry run.
   * @param {Change} change @param {Caution} [caution]
   * @returns {Promise<{ reasons: Child[], isNews: boolean }>}
   */
  async preview(change, { alsoAsk, concern, explain } = {}) {
    const answer = await this.#call({ ...change, target: `${change.target}?dryRun=true` });
    const grave = graveAmong(answer.warnings, alsoAsk);
    const message = concern?.(answer);
    if (message) grave.push({ code: message, severity: "warning", message });
    const isNews = grave.some(({ code }) => !this.shown.has(code));
    grave.forEach(({ code }) => this.shown.add(code));
    return { reasons: [...grave.map(warningNotice), explain?.(answer)], isNews };
  }

  /** For a change to a keyset, which has a dry run. @param {Change} change @param {Caution} [caution] @returns {Promise<any>} */
  async make(change, caution) {
    const { reasons, isNews } = await this.preview(change, caution);
    if (isNews) throw new NeedsConsent(...reasons);
    return this.send(change);
  }

  /** @param {Change} change @returns {Promise<any>} */
  async send(change) {
    if (!this.dialog.open) throw new Cancelled();
    this.onSending((this.isSending = true));
    try {
      return await this.#call(change);
    } catch (error) {
      const isGone = error instanceof ApiError && error.status === 404;
      if (isGone && this.wasLost && change.method === "DELETE") return {};
      // A proxy that gave up waiting says so with a 502 or a 504.
      if (!(error instanceof ApiError) || ![0, 500, 502, 504].includes(error.status)) throw error;
      this.wasLost = true;
      throw new Error("no response came, so the change may have been made; you can try again", {
        cause: error,
      });
    } finally {
      this.onSending((this.isSending = false));
    }
  }

  /** @param {Change} change @returns {Promise<any>} */
  #call({ method, target, body, headers }) {
    return this.guard?.around((ifMatch) => call(method, target, body, ifMatch)) ?? call(method, target, body, headers);
  }
}

/** @param {Outcome} detail */
export function report(detail) {
  dispatchEvent(new CustomEvent(CHANGED, { detail }));
}

/** @param {unknown} error */
export function reportFailure(error) {
  report({ message: error instanceof Error ? error.message : String(error), tone: "bad" });
}

/**
 * Opens a dialog once its subject has been loaded, unless the admin has gone to another page by then.
 * @template T
 * @param {Promise<T>} loading @param {(loaded: T) => void} open
 */
export function whenLoaded(loading, open) {
  const page = location.hash;
  loading.then((loaded) => location.hash === page && open(loaded)).catch(reportFailure);
}

/**
 * If `submit` fails, the dialog stays open with the error and all that was typed. One that only asks about a change
 * `opensWith` its warnings.
 * @param {Options} options
 * @param {...Child} content
 */
export function openDialog({ title, action, dangerous, guard, opensWith, submit }, ...content) {
  // A second click on its button can come while the first is still loading.
  if (document.querySelector("dialog[open]")) return;
  const dialog = h("dialog", { ariaLabel: title, onclose: () => dialog.remove() });
  const attempt = new Attempt(dialog, guard);
  const [reasons, problem] = [h("div", { className: "stack" }), h("div", {})];
  const confirm = h("button", { type: "submit", className: dangerous ? "danger solid" : "primary" }, action);
  const cancel = button("Cancel", () => dialog.close());
  // It is a button of its own, in another place, so that no second click on the first one agrees to anything.
  const goOn = button("Go on", () => run(), "danger");
  for (const control of [confirm, goOn]) control.addEventListener("click", ignoreSecondClick, { capture: true });
  let isBusy = false;

  // A change that is on its way cannot be called back.
  attempt.onSending = (isSending) => (cancel.disabled = isSending);
  dialog.addEventListener("cancel", (event) => attempt.isSending && event.preventDefault());

  /** @param {() => Promise<void>} work */
  const whileBusy = async (work) => {
    if (isBusy) return;
    isBusy = confirm.disabled = goOn.disabled = fields.disabled = true;
    fill(problem);
    const error = await work().catch((error) => error ?? new Error());
    isBusy = goOn.disabled = fields.disabled = false;
    confirm.disabled = error instanceof NeedsConsent;
    if (error instanceof NeedsConsent) {
      const lost =
        attempt.wasLost && notice("Your earlier attempt got no response, and may have done this already.", "warn");
      fill(reasons, ...error.reasons, lost, goOn);
      // A key that is held down must not agree to what it has not seen.
      cancel.focus();
    } else if (error && dialog.open) {
      goOn.remove();
      fill(problem, errorNotice(error));
      confirm.focus();
    } else if (error && attempt.wasLost) {
      reportFailure(error);
    }
  };
  const run = () =>
    whileBusy(async () => {
      const outcome = await submit(attempt);
      dialog.close();
      report(outcome);
    });

  /** @param {SubmitEvent} event */
  const onsubmit = (event) => {
    event.preventDefault();
    run();
  };
  const oninput = () => {
    if (opensWith || isBusy) return;
    attempt.shown.clear();
    fill(reasons);
    confirm.disabled = false;
  };
  const fields = h("fieldset", { className: "stack" }, ...content);
  const actions = h("div", { className: "actions" }, cancel, confirm);
  dialog.append(h("form", { onsubmit, oninput }, h("h2", {}, title), fields, reasons, problem, actions));
  document.body.append(dialog);
  dialog.showModal();

  if (opensWith) {
    const focused = /** @type {HTMLElement} */ (document.activeElement);
    whileBusy(async () => fill(reasons, ...(await attempt.preview(...opensWith)).reasons)).then(() => focused.focus());
  }
}

/** @param {MouseEvent} event */
function ignoreSecondClick(event) {
  if (event.detail <= 1) return;
  event.preventDefault();
  event.stopImmediatePropagation();
}
