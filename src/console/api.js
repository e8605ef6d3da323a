// The REST API. The credential lives in this module's memory and nowhere else.

/**
 * @typedef {{ code: string, severity: string, message: string }} Warning
 * @typedef {{ kid: string, use: string, kty: string, alg: string, status: string, origin: string, createdAt: number,
 *   nbf?: number, exp?: number, trustedUntil?: number, x5c?: string[], provider?: string, reference?: string }} Key
 * @typedef {{ everySeconds: number, alg: string, size?: number }} Rotation
 * @typedef {{ id: string, kind?: string, issuer: string, maxTokenLifetimeSeconds: number, jwksAccess: string, exportable: boolean,
 *   publishEncryptionKeys: boolean, rotation?: Rotation, addJti?: boolean, provider?: string, keys: Key[] }} Keyset
 * @typedef {{ name: string, type: string, reachable: boolean }} Provider
 * @typedef {{ from: number, until: number | null, kid: string | null }} Span
 * @typedef {{ active: string | null, timeline: Span[], warnings: Warning[] }} Status
 * @typedef {{ claims?: Record<string, object>, otherClaims?: boolean, types?: string[], maxLifetimeSeconds?: number,
 *   perSecond?: number }} Limits
 * @typedef {{ id: string, kind: string, name?: string, keyset?: string, key: string, createdAt: number,
 *   limits?: Limits, exp?: number, lastUsedAt?: number }} AccessKey
 * @typedef {{ name: string, issuer: string, audience: string, role: string, match: Record<string, string[]>,
 *   limits?: Limits, jwksUri?: string, jwks?: object, caCertificate?: string, lastUsedAt?: number }} TrustRule
 * @typedef {{ at: number, actor: string, action: string, keyset?: string, kid?: string, accessKey?: string,
 *   trustRule?: string, requestId?: string, changes?: Record<string, { from: unknown, to: unknown }> }} AuditEvent
 */

/**
 * @template T
 * @typedef {{ value: T[], "@odata.nextLink"?: string, warnings?: Warning[] }} Page
 */

export class ApiError extends Error {
  /** @param {number} status @param {string} message */
  constructor(status, message) {
    super(message);
    this.status = status;
  }
}

let credential = "";

/** @param {string} value An access key or a JWT; empty to sign out. */
export function setCredential(value) {
  credential = value;
}

/** Keeps the admin signed in when they regenerate their own key. @param {string} old @param {string} value */
export function replaceCredential(old, value) {
  if (credential === old) credential = value;
}

/** @returns {boolean} */
export function isSignedIn() {
  return credential !== "";
}

/**
 * A template tag for paths that escapes every value put into them.
 * @param {TemplateStringsArray} parts
 * @param {...(string | number)} values
 * @returns {string}
 */
export function path(parts, ...values) {
  return String.raw(parts, ...values.map(encodeURIComponent));
}

/**
 * @param {string} method
 * @param {string} target From the service's root.
 * @param {object | string} [body] A string is sent as it is.
 * @returns {Promise<any>}
 */
export async function call(method, target, body) {
  // As a bearer token the service takes an access key too, and tells the two apart. A generated key has no dot, and
  // stays out of Authorization, which a proxy in front may need for itself.
  const headers = new Headers(
    credential.includes(".") ? { authorization: `Bearer ${credential}` } : { "api-key": credential },
  );
  // Or a change to a key would have no answer to carry its warnings.
  headers.set("prefer", "return=representation");
  const response = await fetch(`../${target}`, {
    method,
    cache: "no-store",
    redirect: "error",
    headers,
    body: typeof body === "object" ? JSON.stringify(body) : body,
  }).catch(() => {
    throw new ApiError(0, "the service cannot be reached; check the connection and try again");
  });
  const answer = await response.json().catch(() => null);
  if (!response.ok) {
    throw new ApiError(response.status, answer?.error?.message ?? `the service answered ${response.status}`);
  }
  return answer;
}

/** @param {string} target @returns {Promise<any>} Null for any credential but the master key's. */
export function getAsMaster(target) {
  return call("GET", target).catch((error) => {
    if (error instanceof ApiError && error.status === 403) return null;
    throw error;
  });
}

/** @param {Keyset} keyset @returns {boolean} */
export function isBackup(keyset) {
  return keyset.id.endsWith(".bak");
}
