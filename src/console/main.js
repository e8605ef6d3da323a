// The router: the part of the URL after # says which page to draw.

import { accessKeysPage } from "./access-keys.js";
import { isSignedIn } from "./api.js";
import { auditPage } from "./audit.js";
import { warningNotice } from "./consent.js";
import { CHANGED } from "./dialog.js";
import { button, errorNotice, fill, find, h, notice, pageHeading } from "./dom.js";
import { keysetPage } from "./keyset.js";
import { keysetsPage } from "./keysets.js";
import { signInPage } from "./sign-in.js";
import { trustRulesPage } from "./trust-rules.js";

let latestDraw = 0;

/** @param {string} section @param {string} id @param {URLSearchParams} query @returns {Promise<import("./dom.js").Child[]>} */
async function page(section, id, query) {
  const skip = Number(query.get("skip")) || 0;
  if (!isSignedIn()) return signInPage(draw);
  if (section === "access-keys") return accessKeysPage();
  if (section === "trust-rules") return trustRulesPage();
  if (section === "audit") return auditPage(query, skip);
  return id ? keysetPage(id, query.has("all")) : keysetsPage(skip);
}

/** @param {import("./dialog.js").Outcome} [outcome] */
async function draw(outcome) {
  const thisDraw = ++latestDraw;
  const [route, query] = location.hash.split("?");
  const [, section = "keysets", id = ""] = route.split("/");
  const main = find("main");
  main.ariaBusy = "true";
  const content = await page(section, id, new URLSearchParams(query)).catch((error) => [
    pageHeading(
      "This page could not be shown",
      button("Try again", () => draw()),
    ),
    errorNotice(error),
    h("a", { href: "#/keysets" }, "All keysets"),
  ]);
  // A slow answer must not draw over the page that was asked for after it.
  if (thisDraw !== latestDraw) return;

  find("nav").hidden = !isSignedIn();
  for (const link of find("nav").querySelectorAll("a")) {
    link.ariaCurrent = link.hash === `#/${section}` ? "page" : null;
  }
  const warnings = (outcome?.warnings ?? []).map(warningNotice);
  fill(find("#notices"), outcome && notice(outcome.message, "good"), ...warnings);
  fill(main, ...content);
  main.ariaBusy = null;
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
// A reload forgets the credential, and everything that was read with it.
find("#sign-out").onclick = () => location.reload();
draw();
