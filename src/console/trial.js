// A box to sign and verify a trial token.

import { call, path } from "./api.js";
import { field } from "./dialog.js";
import { button, card, errorNotice, fill, h, notice } from "./dom.js";

/** @type {Record<string, string>} */
const REASONS = {
  malformed: "it is not a well-formed token",
  unknownKey: "no trusted key of this keyset has its kid",
  badSignature: "its signature does not match",
  expired: "it has expired",
  notYetValid: "its nbf is still ahead",
};

/** The last card, so that what was typed into it outlives a redraw. */
let last = { settings: "", card: h("section", {}) };

/** @param {import("./api.js").Keyset} keyset @param {boolean} canSign @returns {HTMLElement} */
export function trialCard(keyset, canSign) {
  const settings = JSON.stringify([keyset.id, keyset.maxTokenLifetimeSeconds, canSign]);
  if (last.settings !== settings) last = { settings, card: newCard(keyset, canSign) };
  return last.card;
}

/** @param {import("./api.js").Keyset} keyset @param {boolean} canSign @returns {HTMLElement} */
function newCard({ id, maxTokenLifetimeSeconds }, canSign) {
  const claims = h("textarea", { rows: 4, spellcheck: false, value: '{"sub": "trial", "aud": "trial"}' });
  const token = h("textarea", { rows: 4, spellcheck: false, placeholder: "Paste any token" });
  const result = h("div", { role: "status" });
  const lifetime = Math.min(300, maxTokenLifetimeSeconds);
  /** @param {() => Promise<import("./dom.js").Child[]>} work */
  const showing = (work) => async () => fill(result, ...(await work().catch((error) => [errorNotice(error)])));

  const sign = showing(async () => {
    JSON.parse(claims.value);
    // Sent as typed: a round trip through JavaScript would round large integers.
    const signed = await call(
      "POST",
      path`v1/keysets/${id}/sign`,
      `{"expiresIn": ${lifetime}, "claims": ${claims.value}}`,
    );
    token.value = signed.token;
    return [notice(`Signed by ${signed.kid}. It is a real token: treat it as one.`, "good")];
  });
  const verify = showing(async () => {
    const verdict = await call("POST", path`v1/keysets/${id}/verify`, { token: token.value });
    if (!verdict.valid) return [notice(`Not valid: ${REASONS[verdict.reason] ?? verdict.reason}.`, "bad")];
    const payload = Uint8Array.from(atob(token.value.split(".")[1].replaceAll("-", "+").replaceAll("_", "/")), (char) =>
      char.charCodeAt(0),
    );
    return [notice(`Valid, signed by ${verdict.kid}.`, "good"), h("pre", {}, new TextDecoder().decode(payload))];
  });
  const columns = [
    canSign && h("div", { className: "stack" }, field("Claims", claims), button("Sign", sign)),
    h("div", { className: "stack" }, field("Token", token), button("Verify", verify)),
  ];
  return card("Try it", [], h("div", { className: "pair" }, ...columns), result);
}
