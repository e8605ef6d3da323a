// Keeping a page true while nobody touches it, and saying so when that cannot be done.

import { ApiError, refreshCaller } from "./api.js";
import { fill, find, notice } from "./dom.js";
import { timeText } from "./time.js";

/** The page listens for this, and draws itself again without moving. */
export const STALE = "stale";

const EVERY_MILLISECONDS = 3000;
/** A check may keep the service busy for at most one part in so many of the time. */
const REST_FACTOR = 10;

/** Each says whether what the page shows has changed. @type {(() => Promise<boolean>)[]} */
let checks = [];
let confirmedAt = Date.now();
let isOutOfTouch = false;

/** Comes before a page is drawn. */
export function forgetChecks() {
  checks = [];
  confirmedAt = Date.now();
}

/**
 * Loads something for the page that is being drawn, and has the page drawn again once that changes.
 * @template T
 * @param {() => Promise<T>} load
 * @param {(loaded: T) => unknown} [essence] Leaves out what changes by itself, and would only cause redraws.
 * @returns {Promise<T>}
 */
export async function watch(load, essence = (loaded) => loaded) {
  const ofThisPage = checks;
  const loaded = await load();
  const shown = JSON.stringify(essence(loaded));
  ofThisPage.push(async () => JSON.stringify(essence(await load())) !== shown);
  return loaded;
}

/** Has the page drawn again, as when one of its filters has changed. */
export function redraw() {
  dispatchEvent(new Event(STALE));
}

/** For a page that could not be drawn: it is tried again until the service responds. */
export function keepTrying() {
  checks.push(async () => true);
}

/** Comes after a page is drawn from fresh responses. */
export function backInTouch() {
  isOutOfTouch = false;
  fill(find("#connection"));
}

async function check() {
  const current = checks;
  try {
    if (current.length === 0) await refreshCaller();
    const changes = await Promise.all(current.map((hasChanged) => hasChanged()));
    confirmedAt = Date.now();
    if (current === checks && (isOutOfTouch || changes.includes(true))) redraw();
  } catch (error) {
    if (current !== checks) return;
    const isGone = error instanceof ApiError && error.status >= 400 && error.status < 500 && error.status !== 429;
    if (isGone) redraw();
    else showOutOfTouch(error);
  }
}

/** What was last seen stays on show, but nothing is called well any more. @param {unknown} error */
function showOutOfTouch(error) {
  for (const badge of document.querySelectorAll("main .badge.live")) {
    Object.assign(badge, { className: "badge plain", textContent: "Unknown" });
  }
  if (isOutOfTouch) return;
  isOutOfTouch = true;
  const cause = error instanceof Error ? error.message : String(error);
  fill(find("#connection"), notice(`This page is as it was at ${timeText(confirmedAt / 1000)}: ${cause}.`, "bad"));
}

async function tick() {
  const began = Date.now();
  // A dialog guards its own change, and a hidden tab has no reader.
  if (!document.hidden && !document.querySelector("dialog")) await check();
  const rest = isOutOfTouch ? 0 : Math.min(REST_FACTOR * (Date.now() - began), 30_000);
  setTimeout(tick, Math.max(EVERY_MILLISECONDS, rest));
}

setTimeout(tick, EVERY_MILLISECONDS);
