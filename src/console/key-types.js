// The types of key that can be generated, and a field to choose one.

import { field, select } from "./fields.js";
import { bytesOf } from "./jwt.js";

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

/** @param {import("./api.js").Key[]} keys @returns {import("./api.js").Key | undefined} The one that was added last. */
export function newestOf(keys) {
  return keys.toSorted((one, other) => one.createdAt - other.createdAt).at(-1);
}

/** @param {import("./api.js").Key} key @returns {number | undefined} In bits, for an RSA key. */
function sizeOf({ n }) {
  const modulus = n && bytesOf(n);
  return modulus ? 8 * (modulus.length - 1) + modulus[0].toString(2).length : undefined;
}

/** @param {import("./api.js").Key} key @returns {string} Such as "RS256, 4096 bits". */
export function typeText(key) {
  const size = sizeOf(key);
  return [key.alg, size ? `${size} bits` : key.crv].filter(Boolean).join(", ");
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
  const newest = newestOf(keys);
  const fitting = KEY_TYPES.filter((type) => !newest || groupOf(type) === groupOf(newest));
  const model = rotation ?? (newest && { ...newest, size: sizeOf(newest) });
  const alike = fitting.filter(({ alg, crv }) => alg === model?.alg && crv === model.crv);
  // An uploaded key can have a size between those on offer, and its successor must be no weaker.
  const chosen = alike.find(({ size = 0 }) => size >= (model?.size ?? 0)) ?? alike.at(-1);
  /** @param {KeyType} type */
  const valueOf = ({ alg, use, size, crv }) => [alg, size ?? (use === "enc" && crv)].filter(Boolean).join(" ");
  const control = select(
    fitting.map((type) => [valueOf(type), labelOf(type)]),
    chosen && valueOf(chosen),
  );
  return [field("Key type", control), () => fitting[control.selectedIndex]];
}
