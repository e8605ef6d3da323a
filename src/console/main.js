// The router: the part of the URL after # says which page to draw.

import { accessKeysPage } from "./access-keys.js";
import { SIGNED_OUT, resumeSession, signOut, signedIn } from "./api.js";
import { auditPage } from "./audit.js";
import { warningNotice } from "./consent.js";
import { CHANGED } from "./dialog.js";
import { button, errorNotice, fill, find, h, notice, pageHeading } from "./dom.js";
import { STALE, follow } from "./follow.js";
import { keyPage } from "./key.js";
import { keysetPage } from "./keyset.js";
import { keysetsPage } from "./keysets.js";
import { signInPage } from "./sign-in.js";
import { finishSso } from "./sso.js";
import { trustRulesPage } from "./trust-rules.js";

let latestDraw = 0;
/** Why nobody is signed in, if somebody was or tried to be. @type {string | undefined} */
let whySignedOut;

/** @param {string[]} segments @param {URLSearchParams} query @returns {Promise<import("./dom.js").Child[]>} */
async function page([section, id, , kid], query) {
  if (!signedIn()) return signInPage(draw, whySignedOut);
  if (section === "access-keys") return accessKeysPage();
  if (section === "trust-rules") return trustRulesPage();
  if (section === "audit") return auditPage(query, Number(query.get("skip")) || 0);
  if (kid) return keyPage(id, decodeURIComponent(kid));
  return id ? keysetPage(id, query.has("all")) : keysetsPage(query);
}

/**
 * @param {import("./dialog.js").Outcome} [outcome]
 * @param {boolean} isUnasked Then the notices, the focus and the scroll position stay.
 */
async function draw(outcome, isUnasked = false) {
  const thisDraw = ++latestDraw;
  const [route, query] = location.hash.split("?");
  const [, section = "keysets", ...rest] = route.split("/");
  const main = find("main");
  if (!isUnasked) main.ariaBusy = "true";
  follow(null);
  const content = await page([section, ...rest], new URLSearchParams(query)).catch((error) => [
    pageHeading(
      "This page could not be shown",
      button("Try again", () => draw()),
    ),
    errorNotice(error),
    h("a", { href: "#/keysets" }, "All keysets"),
  ]);
  // A slow answer must not draw over the page that was asked for after it.
  if (thisDraw !== latestDraw) return;

  const focused = document.activeElement;
  fill(main, ...content);
  main.ariaBusy = null;
  if (isUnasked) {
    if (focused instanceof HTMLElement) focused.focus({ preventScroll: true });
    return;
  }
  find("nav").hidden = !signedIn();
  fill(find("#who"), "Signed in as ", h("strong", {}, signedIn()?.actorName ?? signedIn()?.actor));
  for (const link of find("nav").querySelectorAll("a")) {
    link.ariaCurrent = link.hash === `#/${section}` ? "page" : null;
  }
  const warnings = (outcome?.warnings ?? []).map(warningNotice);
  fill(find("#notices"), outcome && notice(outcome.message, "good"), outcome?.detail, ...warnings);
  (main.querySelector("input[autofocus]") ? find("input[autofocus]") : main).focus();
  scrollTo(0, 0);
}

addEventListener("hashchange", () => {
  document.querySelector("dialog")?.close();
  draw();
});
addEventListener(CHANGED, (event) => {
  const outcome = /** @type {CustomEvent<import("./dialog.js").Outcome>} */ (event).detail;
  if (outcome.goTo) history.pushState(null, "", outcome.goTo);
  draw(outcome);
});
addEventListener(STALE, () => draw(undefined, true));
find("#sign-out").onclick = signOut;
addEventListener(SIGNED_OUT, (event) => {
  whySignedOut = /** @type {CustomEvent<string>} */ (event).detail;
  draw();
});

whySignedOut = await finishSso().then(resumeSession, (error) => error.message);
draw();
