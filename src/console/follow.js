// Keeping a page up to date while nobody touches it.

/** The page listens for this, and draws itself again without moving. */
export const STALE = "stale";

const EVERY_MILLISECONDS = 3000;

/** @type {(() => Promise<unknown>) | null} */
let current = null;

/** @param {(() => Promise<unknown>) | null} check Runs every few seconds, until another page is drawn. */
export function follow(check) {
  current = check;
}

async function tick() {
  // A dialog was opened for what the page showed, and a hidden tab has no reader.
  const isWanted = !document.hidden && !document.querySelector("dialog");
  // What was last seen stays on show through an outage.
  if (isWanted) await current?.().catch(() => {});
  setTimeout(tick, EVERY_MILLISECONDS);
}
setTimeout(tick, EVERY_MILLISECONDS);
