// What the signed-in person may do, so that the console offers nothing else. The service decides for itself.

import { signedIn } from "./api.js";

/** @typedef {"read" | "use" | "manage" | "audit" | "readCredentials" | "own"} Power */

/** @type {Power[]} */
const ALL = ["read", "use", "manage", "audit", "readCredentials", "own"];
/** @type {Power[]} */
const OF_AN_ADMIN = ["read", "use", "manage", "audit"];
/** By a role's name, or the kind of an access key. @type {Record<string, Power[]>} */
const POWERS = {
  master: ALL,
  Owner: ALL,
  Contributor: ALL,
  admin: OF_AN_ADMIN,
  "TrustFrameworkKeySet.ReadWrite.All": OF_AN_ADMIN,
  Auditor: ["read", "audit", "readCredentials"],
  Reader: ["read"],
  "TrustFrameworkKeySet.Read.All": ["read"],
  Signer: ["use"],
};

/** The scope of a role that has none. */
export const EVERYWHERE = "*";

/** @param {string} role @returns {string} */
export function scopeOf(role) {
  return role.split(":")[1] ?? EVERYWHERE;
}

/** @param {Power} power @returns {string[]} Where the caller has it. */
export function scopesFor(power) {
  return (signedIn()?.roles ?? []).filter((role) => POWERS[role.split(":")[0]]?.includes(power)).map(scopeOf);
}

/**
 * @param {Power} power
 * @param {string} [where] The name of a keyset, or a scope. Without one, anywhere will do.
 * @returns {boolean}
 */
export function may(power, where) {
  const wanted = where?.split(".")[0].toLowerCase();
  /** @param {string} scope */
  const holds = (scope) => (scope.endsWith("*") ? wanted?.startsWith(scope.slice(0, -1)) : wanted === scope);
  return scopesFor(power).some((scope) => wanted === undefined || holds(scope.toLowerCase()));
}
