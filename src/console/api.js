// The REST API. The credential lives in this module's memory, and in the tab's storage if its holder asks for that.

/**
 * @typedef {{ code: string, severity: string, message: string }} Warning
 * @typedef {{ kid: string, use: string, kty: string, alg: string, status: string, origin: string, createdAt: number,
 *   nbf?: number, exp?: number, trustedUntil?: number, crv?: string, x5c?: string[], provider?: string,
 *   reference?: string, certificate?: { subject: string, issuer: string, notBefore: number, notAfter: number } }} Key
 * @typedef {{ everySeconds: number, alg: string, size?: number, crv?: string }} Rotation
 * @typedef {{ id: string, kind?: string, issuer: string, maxTokenLifetimeSeconds: number, jwksAccess: string, exportable: boolean,
 *   publishEncryptionKeys: boolean, rotation?: Rotation, addJti?: boolean, provider?: string, keys: Key[],
 *   certificate?: { subject: string, validForSeconds: number }, alsoPublish?: string[] }} Keyset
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
 * @typedef {{ value: T[], "@odata.nextLink"?: string, "@odata.count"?: number, warnings?: Warning[] }} Page
 */

export class ApiError extends Error {
  /** @param {number} status @param {string} message */
  constructor(status, message) {
    super(message);
    this.status = status;
  }
}

const STORED_CREDENTIAL = "credential";

let credential = "";
/** Who is signed in. @type {{ actor: string, roles: string[] } | null} */
let caller = null;

/**
 * Fails unless the credential may list keysets.
 * @param {string} value An access key or a JWT.
 * @param {boolean} keep Whether to stay signed in until the tab is closed.
 */
export async function signIn(value, keep) {
  credential = value;
  await call("GET", "v1/keysets?$top=0");
  caller = await call("GET", "v1/whoami");
  if (keep) sessionStorage.setItem(STORED_CREDENTIAL, value);
}

/** After a reload. A credential that no longer works is dropped. */
export async function resumeSession() {
  const stored = sessionStorage.getItem(STORED_CREDENTIAL);
  sessionStorage.removeItem(STORED_CREDENTIAL);
  if (stored) await signIn(stored, true).catch(() => {});
}

export function signOut() {
  sessionStorage.removeItem(STORED_CREDENTIAL);
  // A reload forgets the credential, and everything that was read with it.
  location.reload();
}

/** Keeps the admin signed in when they regenerate their own key. @param {string} old @param {string} value */
export function replaceCredential(old, value) {
  if (credential !== old) return;
  credential = value;
  if (sessionStorage.getItem(STORED_CREDENTIAL)) sessionStorage.setItem(STORED_CREDENTIAL, value);
}

/** @returns {string | undefined} Their name in the audit trail. */
export function signedInAs() {
  return caller?.actor;
}

/** @returns {boolean} Whether they may manage access keys and trust rules. */
export function isMaster() {
  return caller?.roles.some((role) => ["master", "Owner", "Contributor"].includes(role)) ?? false;
}

/** @returns {boolean} Whether they may do nothing but read. */
export function isReader() {
  return caller?.roles.every((role) => ["Reader", "TrustFrameworkKeySet.Read.All"].includes(role)) ?? true;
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
  const response = await send(method, target, body);
  return response.json().catch(() => null);
}

/** @param {string} target @returns {Promise<string>} */
export async function fetchText(target) {
  return (await send("GET", target)).text();
}

/** @param {string} method @param {string} target @param {object | string} [body] @returns {Promise<Response>} */
async function send(method, target, body) {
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
  if (!response.ok) {
    const answer = await response.json().catch(() => null);
    throw new ApiError(response.status, answer?.error?.message ?? `the service answered ${response.status}`);
  }
  return response;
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
