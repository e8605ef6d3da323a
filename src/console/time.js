// Dates are shown and picked in the browser's time zone, which is always named.

export const ZONE = Intl.DateTimeFormat().resolvedOptions().timeZone;

/** The latest date that the service takes. East of Greenwich it would have five digits in its year. */
const END_OF_YEAR_9999 = 253402300799;

/** @type {[string, number][]} */
export const UNITS = [
  ["day", 86400],
  ["hour", 3600],
  ["minute", 60],
  ["second", 1],
];

/** @param {number} seconds @returns {string} The local time, as a datetime-local field holds it. */
export function toField(seconds) {
  const offset = new Date(seconds * 1000).getTimezoneOffset() * 60;
  return new Date(Math.min(seconds - offset, END_OF_YEAR_9999) * 1000).toISOString().slice(0, 19);
}

/** @param {string} value @returns {number | null} */
export function fromField(value) {
  return value === "" ? null : Math.floor(new Date(value).getTime() / 1000);
}

/** @param {number} seconds @returns {string} */
export function dateText(seconds) {
  return toField(seconds).slice(0, 16).replace("T", " ");
}

/** @param {number} seconds @returns {string} Like `dateText`, to the second. */
export function timeText(seconds) {
  return toField(Math.floor(seconds)).replace("T", " ");
}

/** @returns {number} By the browser's clock, in seconds. */
export function now() {
  return Math.floor(Date.now() / 1000);
}

/** @param {number} seconds @returns {[number, string, number]} The count, name and size of the largest unit that divides it. */
export function inWholeUnits(seconds) {
  const [name, size] = UNITS.find(([, size]) => seconds % size === 0) ?? UNITS[3];
  return [seconds / size, name, size];
}

/** @param {number} seconds @returns {string} */
export function spanText(seconds) {
  const [count, name] = inWholeUnits(seconds);
  return `${count} ${name}${count === 1 ? "" : "s"}`;
}

/** @param {number} seconds @returns {string} */
export function roughSpanText(seconds) {
  const year = 365.25 * 86400;
  if (seconds >= 2 * year) return `${Math.round(seconds / year)} years`;
  const [, size] = UNITS.find(([, size]) => seconds >= 2 * size) ?? UNITS[3];
  return spanText(Math.max(1, Math.round(seconds / size)) * size);
}
