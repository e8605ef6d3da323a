// The types of key that can be generated, and a field to choose one.

import { field, select } from "./dialog.js";

/** @typedef {{ alg: string, use: string, kty: string, size?: number, crv?: string }} KeyType */

/** @type {KeyType[]} */
const KEY_TYPES = [
  ...["RS256", "RS384", "RS512", "PS256", "PS384", "PS512"].flatMap((alg) => rsaTypes(alg, "sig")),
  { alg: "ES256", use: "sig", kty: "EC", crv: "P-256" },
  { alg: "ES384", use: "sig", kty: "EC", crv: "P-384" },
  { alg: "ES512", use: "sig", kty: "EC", crv: "P-521" },
  { alg: "EdDSA", use: "sig", kty: "OKP", crv: "Ed25519" },
  ...["ML-DSA-65", "ML-DSA-44", "ML-DSA-87"].map((alg) => ({ alg, use: "sig", kty: "AKP" })),
  ...["HS256", "HS384", "HS512"].map((alg) => ({ alg, use: "sig", kty: "oct" })),
  ...["RSA-OAEP-256", "RSA-OAEP"].flatMap((alg) => rsaTypes(alg, "enc")),
  ...["ECDH-ES+A256KW", "ECDH-ES+A128KW", "ECDH-ES"].flatMap((alg) =>
    ["P-256", "P-384", "P-521"].map((crv) => ({ alg, use: "enc", kty: "EC", crv })),
  ),
  { alg: "dir", use: "enc", kty: "oct" },
];

/** @param {string} alg @param {string} use @returns {KeyType[]} */
function rsaTypes(alg, use) {
  return [2048, 3072, 4096].map((size) => ({ alg, use, kty: "RSA", size }));
}

/** @param {KeyType} type @returns {string} */
function labelOf({ alg, use, kty, size, crv }) {
  const sort = { RSA: `RSA ${size}`, EC: `EC ${crv}`, OKP: crv, AKP: "post-quantum" }[kty] ?? "secret";
  return `${alg} (${sort}${use === "enc" ? ", for encryption" : ""})`;
}

/** @param {{ use: string, kty: string }} type @returns {string} Types share a keyset if this is the same. */
function groupOf({ use, kty }) {
  return `${use} ${kty === "oct" || kty === "AKP" ? kty : ""}`;
}

/**
 * Offers the types that fit the keyset, with that of its policy or newest key chosen.
 * @param {Pick<import("./api.js").Keyset, "keys" | "rotation">} keyset
 * @returns {[HTMLElement, () => KeyType]}
 */
export function keyTypeField({ keys, rotation }) {
  const newest = keys.at(-1);
  const fitting = KEY_TYPES.filter((type) => !newest || groupOf(type) === groupOf(newest));
  const model = rotation ?? newest;
  const chosen = fitting.find(
    ({ alg, crv, size }) => alg === model?.alg && crv === model.crv && size === (rotation?.size ?? size),
  );
  /** @param {KeyType} type */
  const valueOf = ({ alg, use, size, crv }) => [alg, size ?? (use === "enc" && crv)].filter(Boolean).join(" ");
  const control = select(
    fitting.map((type) => [valueOf(type), labelOf(type)]),
    chosen && valueOf(chosen),
  );
  return [field("Key type", control), () => fitting[control.selectedIndex]];
}
