// A change that would do harm, or that crosses somebody else's, is shown first, and made only when it is agreed to.

import { ApiError, readWithTag } from "./api.js";
import { h, notice } from "./dom.js";
import { toneOf } from "./health.js";
import { areEqual } from "./wording.js";

/**
 * @typedef {import("./api.js").Warning} Warning
 * @typedef {import("./dom.js").Child} Child
 */

/** The warnings that need consent although they are not critical. */
const ASKED_ABOUT = ["shortNotice", "revokedElsewhere"];

/** Thrown in place of making a change that has not been agreed to yet. */
export class NeedsConsent extends Error {
  /** @param {...Child} reasons */
  constructor(...reasons) {
    super();
    this.reasons = reasons;
  }
}

/** @param {Warning} warning @returns {HTMLElement} */
export function warningNotice(warning) {
  return notice(warning.message, toneOf(warning));
}

/** @param {Warning[] | undefined} warnings @param {string[]} [more] Other codes to ask about. @returns {Warning[]} */
export function graveAmong(warnings = [], more = []) {
  return warnings.filter(({ code, severity }) => severity === "critical" || [...ASKED_ABOUT, ...more].includes(code));
}

/** @param {string} what @param {string[]} changes @returns {NeedsConsent} */
export function conflict(what, changes) {
  return new NeedsConsent(
    notice(`The ${what} has changed since this dialog opened. What you typed is kept, and is not saved yet.`, "warn"),
    h("ul", { className: "wraps" }, ...changes.map((line) => h("li", {}, line))),
    h("p", {}, "Going on makes your change on top of that. Where you both changed the same field, yours counts."),
  );
}

/**
 * Joins two changes to a value that the service takes only whole, such as limits. Where they meet, `mine` counts.
 * @param {any} base @param {any} mine @param {any} theirs
 * @param {number} depth How many levels of objects are taken apart.
 * @returns {any}
 */
export function merged(base, mine, theirs, depth) {
  if (areEqual(base, mine)) return theirs;
  /** @param {unknown} value A large number is an object too, but has no prototype. */
  const isObject = (value) => value instanceof Object && !Array.isArray(value);
  if (depth === 0 || !isObject(mine) || !isObject(theirs)) return mine;
  const [ofBase, ofMine, ofTheirs] = [base ?? {}, mine, theirs].map((each) => new Map(Object.entries(each)));
  const names = new Set([...ofTheirs.keys(), ...ofMine.keys()]);
  return Object.fromEntries(
    [...names].map((name) => [name, merged(ofBase.get(name), ofMine.get(name), ofTheirs.get(name), depth - 1)]),
  );
}

/**
 * A keyset or a trust rule as a dialog last saw it. A change to it holds only if nobody has made another meanwhile.
 * @template T
 */
export class Guard {
  /**
   * @param {string} what
   * @param {string} target
   * @param {{ value: T, etag: string }} seen
   * @param {(before: T, after: T) => string[]} compare It may throw, if no consent can make the change right.
   */
  constructor(what, target, seen, compare) {
    this.what = what;
    this.target = target;
    this.seen = seen;
    this.compare = compare;
  }

  /** @param {(headers: Record<string, string>) => Promise<any>} send @returns {Promise<any>} */
  async around(send) {
    try {
      return await send({ "if-match": this.seen.etag });
    } catch (error) {
      if (!(error instanceof ApiError) || ![404, 412].includes(error.status)) throw error;
      const current = await readWithTag(this.target).catch((cause) => {
        throw cause.status === 404 ? new Error(`the ${this.what} has been deleted since this dialog opened`) : cause;
      });
      if (error.status === 404) throw error;
      const changes = this.compare(this.seen.value, current.value);
      this.seen = current;
      throw conflict(this.what, changes);
    }
  }
}
