// The router: the part of the URL after # says which page to draw.

import { accessKeysPage } from "./access-keys.js";
import { ApiError, SIGNED_OUT, refreshCaller, resumeSession, signOut, signedIn } from "./api.js";
import { auditPage } from "./audit.js";
import { warningNotice } from "./consent.js";
import { deletedKeysetsPage } from "./deleted-keysets.js";
import { CHANGED } from "./dialog.js";
import { button, errorNotice, fill, find, h, notice, pageHeading, refill } from "./dom.js";
import { STALE, backInTouch, forgetChecks, keepTrying } from "./follow.js";
import { keyPage } from "./key.js";
import { keysetPage } from "./keyset.js";
import { keysetsPage } from "./keysets.js";
import { may } from "./roles.js";
import { signInPage } from "./sign-in.js";
import { finishSso } from "./sso.js";
import { trustRulesPage } from "./trust-rules.js";

/** The sections that not every reader may open. @type {Record<string, import("./roles.js").Power>} */
const NEEDED = { "#/access-keys": "readCredentials", "#/trust-rules": "readCredentials", "#/audit": "audit" };

let latestDraw = 0;
/** Why nobody is signed in, if somebody was or tried to be. @type {string | undefined} */
let whySignedOut;
/**
 * Of the last draw that was asked for. They wait here, so that a redraw which overtakes it does not lose a new key's value.
 * @type {import("./dom.js").Child[] | null}
 */
let pendingNotices = null;

/** @param {string[]} segments @param {URLSearchParams} query @returns {Promise<import("./dom.js").Child[]>} */
async function page([section, id, , kid], query) {
  if (signedIn()) await refreshCaller();
  if (!signedIn()) return signInPage(draw, whySignedOut);
  const needed = NEEDED[`#/${section}`];
  if (needed && !may(needed)) throw new Error("it needs the role Auditor or Owner");
  if (section === "access-keys") return accessKeysPage(query);
  if (section === "trust-rules") return trustRulesPage();
  if (section === "audit") return auditPage(query);
  if (section === "deleted") return deletedKeysetsPage(query);
  if (kid) return keyPage(id, decodeURIComponent(kid));
  return id ? keysetPage(id, query.has("all")) : keysetsPage(query);
}

/** @param {unknown} error @returns {import("./dom.js").Child[]} */
function failurePage(error) {
  const status = error instanceof ApiError ? error.status : 400;
  // A keyset that is missing may be restored.
  if (status === 0 || status === 404 || status >= 500) keepTrying();
  return [
    pageHeading(
      "This page could not be shown",
      button("Try again", () => draw()),
    ),
    errorNotice(error),
    h("a", { href: "#/keysets" }, "All keysets"),
    status === 404 && h("a", { href: "#/deleted" }, "Deleted keysets"),
  ];
}

/** @param {string} section */
function drawNavigation(section) {
  const caller = signedIn();
  find("nav").hidden = !caller;
  const name = h("strong", { title: caller?.roles.join(", ") }, caller?.actorName ?? caller?.actor);
  fill(find("#who"), caller && "Signed in as ", name);
  for (const link of find("nav").querySelectorAll("a")) {
    link.ariaCurrent = link.hash === `#/${section}` ? "page" : null;
    link.hidden = link.hash in NEEDED && !may(NEEDED[link.hash]);
  }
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
  if (!isUnasked) {
    main.ariaBusy = "true";
    const warnings = (outcome?.warnings ?? []).map(warningNotice);
    pendingNotices = [outcome && notice(outcome.message, outcome.tone ?? "good"), outcome?.detail, ...warnings];
  }
  forgetChecks();
  const content = await page([section, ...rest], new URLSearchParams(query)).catch(failurePage);
  // A slow answer must not draw over the page that was asked for after it.
  if (thisDraw !== latestDraw) return;

  refill(main, ...content);
  main.ariaBusy = null;
  backInTouch();
  drawNavigation(section);
  if (!pendingNotices) return;
  fill(find("#notices"), ...pendingNotices);
  pendingNotices = null;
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
addEventListener(SIGNED_OUT, (event) => {
  whySignedOut = /** @type {CustomEvent<string>} */ (event).detail;
  // A dialog or a notice may hold a secret, and whoever comes next has not signed in.
  document.querySelector("dialog")?.close();
  draw();
});
find("#sign-out").onclick = signOut;

whySignedOut = await finishSso().then(resumeSession, (error) => error.message);
draw();
