// A change that would do harm is shown first, and made only when it is asked for again.

import { call } from "./api.js";
import { fill, notice } from "./dom.js";
import { toneOf } from "./health.js";

/**
 * @typedef {import("./api.js").Warning} Warning
 * @typedef {{ method: string, target: string, body?: object }} Change
 * @typedef {(preview: any) => import("./dom.js").Child} Offer Another way on, to show below the warnings.
 * @typedef {(change: Change, offer?: Offer) => Promise<any>} Make
 */

/** The warnings that need consent although they are not critical. */
const ASKED_ABOUT = ["shortNotice", "revokedElsewhere"];

/** Thrown in place of making a change whose warnings have only just been shown. */
export class NeedsConsent extends Error {}

/** @param {Warning} warning @returns {HTMLElement} */
export function warningNotice(warning) {
  return notice(warning.message, toneOf(warning));
}

/** What one dialog has shown of its change. */
export class Consent {
  /** The codes of the warnings on show. @type {string[]} */
  #shown = [];

  /** @param {HTMLElement} place Where the warnings go. */
  constructor(place) {
    this.place = place;
  }

  /** For when the form changes, and with it the change. */
  forget() {
    this.#shown = [];
    fill(this.place);
  }

  /**
   * Shows the warnings of a dry run that need consent.
   * @param {Change} change
   * @param {Offer} [offer]
   * @returns {Promise<boolean>} Whether any of them is new.
   */
  async preview({ method, target, body }, offer) {
    const answer = await call(method, `${target}?dryRun=true`, body);
    /** @type {Warning[]} */
    const warnings = answer.warnings ?? [];
    const grave = warnings.filter(({ code, severity }) => severity === "critical" || ASKED_ABOUT.includes(code));
    const hasNews = grave.some(({ code }) => !this.#shown.includes(code));
    this.#shown = grave.map(({ code }) => code);
    fill(this.place, ...grave.map(warningNotice), offer?.(answer));
    return hasNews;
  }

  /** @type {Make} */
  make = async (change, offer) => {
    if (await this.preview(change, offer)) throw new NeedsConsent();
    return call(change.method, change.target, change.body);
  };
}
