// A box to sign a trial token, and to find out why any token is or is not valid.

import { call, path } from "./api.js";
import { button, card, errorNotice, fill, h, notice } from "./dom.js";
import { field, input } from "./fields.js";
import { inspect } from "./inspect.js";

/** The last card, so that what was typed into it outlives a redraw. */
let last = { settings: "", card: h("section", {}), forgetVerdict: () => {} };
let lastKeys = "";

/** @param {import("./api.js").Keyset} keyset @param {boolean} canSign @returns {HTMLElement} */
export function trialCard(keyset, canSign) {
  const settings = JSON.stringify([keyset.id, keyset.maxTokenLifetimeSeconds, canSign]);
  if (last.settings !== settings) last = { settings, ...newCard(keyset, canSign) };
  const keys = JSON.stringify(keyset);
  if (keys !== lastKeys) last.forgetVerdict();
  lastKeys = keys;
  return last.card;
}

/**
 * A place for the result of some work, which is emptied when what it is about changes.
 * @returns {{ place: HTMLElement, forget: () => void, showing: (work: () => Promise<import("./dom.js").Child[]>) => () => void }}
 */
export function resultPlace() {
  const place = h("div", { role: "status", className: "stack" });
  let latest = 0;
  const forget = () => {
    latest++;
    fill(place);
  };
  /** @param {() => Promise<import("./dom.js").Child[]>} work */
  const showing = (work) => async () => {
    forget();
    const thisOne = latest;
    const result = await work().catch((error) => [errorNotice(error)]);
    if (thisOne === latest) fill(place, ...result);
  };
  return { place, forget, showing };
}

/** @param {import("./api.js").Keyset} keyset @param {boolean} canSign @returns {{ card: HTMLElement, forgetVerdict: () => void }} */
function newCard({ id, maxTokenLifetimeSeconds }, canSign) {
  const { place, forget, showing } = resultPlace();
  const claims = h("textarea", { rows: 4, spellcheck: false, value: '{"sub": "trial", "aud": "trial"}' });
  const token = h("textarea", { rows: 4, spellcheck: false, oninput: forget });
  const [audience, issuer] = [input({ oninput: forget }), input({ oninput: forget })];
  const lifetime = Math.min(300, maxTokenLifetimeSeconds);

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
  const verify = showing(() =>
    inspect(id, token.value, {
      audience: audience.value.trim() || undefined,
      issuer: issuer.value.trim() || undefined,
    }),
  );

  const required = h(
    "div",
    { className: "pair" },
    field("Require this aud (optional)", audience),
    field("Require this iss (optional)", issuer),
  );
  const columns = [
    canSign && h("div", { className: "stack" }, field("Claims", claims), button("Sign", sign)),
    h("div", { className: "stack" }, field("Token", token), required, button("Verify", verify)),
  ];
  return { card: card("Try it", [], h("div", { className: "pair" }, ...columns), place), forgetVerdict: forget };
}
