// What a token says, whose it is, and why it is or is not valid: as `policy-keys inspect` tells it.

import { call, isDeleted, path, readAll } from "./api.js";
import { date, fact, h, notice } from "./dom.js";
import { bareToken, decodePart } from "./jwt.js";
import { now, timeText } from "./time.js";

/**
 * @typedef {import("./api.js").Key} Key
 * @typedef {import("./api.js").Keyset} Keyset
 * @typedef {import("./dom.js").Child} Child
 * @typedef {{ header: Record<string, any>, claims: Record<string, any> }} Decoded
 */

/**
 * @param {string} id The keyset to judge it by. @param {string} pasted @param {{ audience?: string, issuer?: string }} required
 * @returns {Promise<Child[]>}
 */
export async function inspect(id, pasted, required) {
  const token = bareToken(pasted);
  const parts = token.split(".");
  if (token === "") throw new Error("paste a token first");
  if (![3, 5].includes(parts.length)) {
    throw new Error(
      `this is no token: it has ${parts.length} parts between dots, where a signed one has 3; it may have been cut short`,
    );
  }
  const header = decodePart(parts[0]);
  if (!header) throw new Error("this is no token: its first part is not base64url of JSON");
  const claims = parts.length === 3 ? decodePart(parts[1]) : null;
  const verdict =
    parts.length === 3
      ? await judge(id, token, { header, claims: claims ?? {} }, required)
      : [notice("Not valid: it is encrypted, not signed.", "bad")];

  /** @param {unknown} seconds */
  const moment = (seconds) => date(isADate(seconds) ? seconds : null, true);
  const facts = h(
    "dl",
    { className: "facts" },
    fact("Issued", moment(claims?.iat)),
    fact("Expires", moment(claims?.exp)),
    fact("Header", h("code", {}, JSON.stringify(header)), "wide"),
    claims && fact("Claims", h("code", {}, JSON.stringify(claims)), "wide"),
  );
  return [...verdict, facts];
}

/** @param {unknown} seconds @returns {seconds is number} */
function isADate(seconds) {
  return typeof seconds === "number" && seconds > 0 && seconds < 2.5e11;
}

/** @param {unknown} seconds @returns {string} */
function momentText(seconds) {
  return isADate(seconds) ? timeText(seconds) : JSON.stringify(seconds);
}

/** @param {string} id @param {string} token @param {Decoded} decoded @param {object} required @returns {Promise<Child[]>} */
async function judge(id, token, decoded, required) {
  const { header, claims } = decoded;
  const verdict = await call("POST", path`v1/keysets/${id}/verify`, { token, ...required });
  if (verdict.valid) {
    const leeway = "but only by the leeway for clocks that differ, which other verifiers may not give";
    if (claims.exp <= now()) return [notice(`Accepted, ${leeway}: it expired at ${momentText(claims.exp)}.`, "warn")];
    if (claims.nbf > now()) return [notice(`Accepted, ${leeway}: it starts at ${momentText(claims.nbf)}.`, "warn")];
    const end = claims.exp === undefined ? "It never expires" : `It expires at ${momentText(claims.exp)}`;
    const valid = notice(`Valid, signed by ${verdict.kid}. ${end}.`, "good");
    const expired = notice(`It was valid, and expired at ${momentText(claims.exp)}.`, "warn");
    // A browser fires a longer timer at once.
    const left = claims.exp * 1000 - Date.now();
    if (left < 2 ** 31) setTimeout(() => valid.replaceWith(expired), left);
    return [valid];
  }

  /** @param {Keyset} keyset */
  const keyIn = ({ keys }) => keys.find(({ kid }) => kid === header.kid);
  const key = keyIn(await call("GET", path`v1/keysets/${id}`));
  /** @type {Keyset[]} */
  const holders = verdict.reason === "unknownKey" && !key ? (await readAll("v1/keysets?")).filter(keyIn) : [];
  const home = holders.find((keyset) => !isDeleted(keyset)) ?? holders[0];
  if (!home) return [notice(`Not valid: ${whyNot(verdict.reason, key, decoded)}.`, "bad")];
  return [
    notice(`Not valid here: its key is in the ${isDeleted(home) ? "deleted " : ""}keyset ${home.id}.`, "bad"),
    h("a", { href: path`#/keysets/${home.id}` }, `Go to ${home.id}`),
  ];
}

/** @param {string} reason @param {Key | undefined} key @param {Decoded} decoded @returns {string} */
function whyNot(reason, key, { header, claims }) {
  if (reason === "unknownKey" && key?.status === "disabled")
    return "its key was disabled; the audit trail says by whom";
  if (reason === "unknownKey" && key)
    return `its key has been retired, and was trusted until ${momentText(key.trustedUntil)}`;
  if (reason === "badSignature" && key && key.alg !== header.alg) {
    return `its header names the algorithm ${JSON.stringify(header.alg)}, but its key signs with ${key.alg}`;
  }
  /** @type {Record<string, string>} */
  const causes = {
    malformed: "a part is damaged, a claim is repeated, a date is no number, or the header has crit",
    unknownKey: "no keyset that you may read holds its key, so it comes from elsewhere",
    badSignature: "its signature does not match, so it was altered or another key made it",
    expired: `it expired at ${momentText(claims.exp)}`,
    notYetValid: `it starts only at ${momentText(claims.nbf)}`,
    wrongAudience: `its aud is ${JSON.stringify(claims.aud) ?? "missing"}, which is not the one required`,
    wrongIssuer: `its iss is ${JSON.stringify(claims.iss) ?? "missing"}, which is not the one required`,
  };
  return causes[reason] ?? reason;
}
