// The REST API. The credential lives in this module's memory, and in the tab's storage if its holder asks for that.

/**
 * @typedef {{ code: string, severity: string, message: string }} Warning
 * @typedef {{ kid: string, use: string, kty: string, alg: string, status: string, origin: string, createdAt: number,
 *   nbf?: number, exp?: number, trustedUntil?: number, crv?: string, n?: string, x5c?: string[], provider?: string,
 *   reference?: string, certificate?: { subject: string, issuer: string, notBefore: number, notAfter: number } }} Key
 * @typedef {{ everySeconds: number, alg: string, size?: number, crv?: string }} Rotation
 * @typedef {{ id: string, kind?: string, issuer: string, maxTokenLifetimeSeconds: number, jwksAccess: string, exportable: boolean,
 *   publishEncryptionKeys: boolean, rotation?: Rotation, addJti?: boolean, provider?: string, keys: Key[],
 *   certificate?: { subject: string, validForSeconds: number }, alsoPublish?: string[] }} Keyset
 * @typedef {{ name: string, type: string, reachable: boolean }} Provider
 * @typedef {{ from: number, until: number | null, kid: string | null }} Span
 * @typedef {{ active: string | null, timeline: Span[], warnings: Warning[] }} Status
 * @typedef {{ claims?: Record<string, Record<string, any>>, otherClaims?: boolean, types?: string[], maxLifetimeSeconds?: number,
 *   perSecond?: number }} Limits
 * @typedef {{ id: string, kind: string, name?: string, keyset?: string, role?: string, key?: string, createdAt: number,
 *   limits?: Limits, exp?: number, lastUsedAt?: number }} AccessKey
 * @typedef {{ name: string, issuer: string, audience: string, role: string, match: Record<string, string[]>,
 *   limits?: Limits, jwksUri?: string, jwks?: object, caCertificate?: string, lastUsedAt?: number,
 *   etag?: string, source?: { state: string, fetchedAt?: number, error?: string } }} TrustRule
 * @typedef {{ actor: string, actorName?: string, roles: string[], hardened?: boolean }} Caller
 * @typedef {{ at: number, actor: string, actorName?: string, action: string, keyset?: string, kid?: string, accessKey?: string,
 *   trustRule?: string, requestId?: string, changes?: Record<string, { from: unknown, to: unknown }> }} AuditEvent
 */

/**
 * @template T
 * @typedef {{ value: T[], "@odata.nextLink"?: string, "@odata.count"?: number, warnings?: Warning[] }} Page
 */

export class ApiError extends Error {
  /** @param {number} status 0 if no response came. @param {string} message */
  constructor(status, message) {
    super(message);
    this.status = status;
  }
}

/** The page listens for this, and asks for a credential again. Its detail says why. */
export const SIGNED_OUT = "signed-out";

const STORED_CREDENTIAL = "credential";
const READ_MILLISECONDS = 15_000;
/** A provider can take 100 seconds to make a large RSA key. */
const CHANGE_MILLISECONDS = 150_000;

let credential = "";
/** @type {Caller | null} */
let caller = null;

/**
 * Fails unless the credential may list keysets.
 * @param {string} value An access key or a JWT.
 * @param {boolean} keep Whether to stay signed in until the tab is closed.
 */
export async function signIn(value, keep) {
  credential = value;
  const found = await call("GET", "v1/whoami");
  await call("GET", "v1/keysets?$top=0").catch((error) => {
    throw error.status === 403
      ? new Error("that credential works, but the console needs the role Reader or more")
      : error;
  });
  caller = found;
  if (keep) sessionStorage.setItem(STORED_CREDENTIAL, value);
}

/** After a reload. @returns {Promise<string | undefined>} Why a credential that was kept has been dropped. */
export async function resumeSession() {
  const stored = sessionStorage.getItem(STORED_CREDENTIAL);
  sessionStorage.removeItem(STORED_CREDENTIAL);
  if (stored) return signIn(stored, true).then(() => undefined, whyItEnded);
}

export function signOut() {
  sessionStorage.removeItem(STORED_CREDENTIAL);
  // A reload forgets the credential, and everything that was read with it.
  location.reload();
}

/** Asks again who is signed in, since a role can change and a credential can end. */
export async function refreshCaller() {
  try {
    caller = await parse(await fetchOrFail("GET", "v1/whoami"));
  } catch (error) {
    if (!caller) return;
    if (!isRefusal(error)) throw error;
    caller = null;
    sessionStorage.removeItem(STORED_CREDENTIAL);
    dispatchEvent(new CustomEvent(SIGNED_OUT, { detail: whyItEnded(error) }));
  }
}

/** @param {unknown} error @returns {error is ApiError} */
export function isRefusal(error) {
  return error instanceof ApiError && [401, 403].includes(error.status);
}

/** @param {Error} error @returns {string} */
function whyItEnded({ message }) {
  return message.includes("(expired)") ? "Your sign-in has expired. Sign in again." : `You are signed out: ${message}.`;
}

/** Keeps the admin signed in when they regenerate their own key. @param {string} value */
export function replaceCredential(value) {
  credential = value;
  if (sessionStorage.getItem(STORED_CREDENTIAL)) sessionStorage.setItem(STORED_CREDENTIAL, value);
}

/** @returns {Caller | null} */
export function signedIn() {
  return caller;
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
 * @param {Record<string, string>} [headers]
 * @returns {Promise<any>}
 */
export async function call(method, target, body, headers) {
  return parse(await send(method, target, body, headers));
}

/** @param {string} target @returns {Promise<{ value: any, etag: string }>} */
export async function readWithTag(target) {
  const response = await send("GET", target);
  return { value: await parse(response), etag: response.headers.get("etag") ?? "*" };
}

/** @param {string} target With a query. @returns {Promise<any[]>} The entries of all its pages. */
export async function readAll(target) {
  const entries = [];
  for (;;) {
    /** @type {Page<any>} */
    const page = await call("GET", `${target}&$skip=${entries.length}`);
    entries.push(...page.value);
    if (!page["@odata.nextLink"]) return entries;
  }
}

/** @param {string} target @returns {Promise<string>} */
export async function fetchText(target) {
  return (await send("GET", target)).text();
}

/**
 * Like `JSON.parse`, but an integer that JavaScript would round stays as it is written, for `JSON.stringify`.
 * @param {string} text
 * @returns {any}
 */
export function parseExactly(text) {
  const { rawJSON } = /** @type {{ rawJSON?: (text: string) => object }} */ (JSON);
  /** @param {string} _ @param {unknown} value @param {{ source: string }} [context] */
  const keep = (_, value, context) => {
    if (!Number.isInteger(value) || Number.isSafeInteger(value)) return value;
    if (!rawJSON || !context) throw new Error("this browser would round a large number here; use a newer one");
    return rawJSON(context.source);
  };
  return JSON.parse(text, keep);
}

/** @param {Response} response @returns {Promise<any>} Null for no body. */
async function parse(response) {
  return parseExactly((await response.text().catch(noResponse)) || "null");
}

/** @returns {never} */
function noResponse() {
  throw new ApiError(0, "the service cannot be reached; check the connection and try again");
}

/** @type {typeof fetchOrFail} */
async function send(...request) {
  try {
    return await fetchOrFail(...request);
  } catch (error) {
    if (caller && isRefusal(error)) await refreshCaller().catch(() => {});
    throw error;
  }
}

/**
 * @param {string} method @param {string} target @param {object | string} [body] @param {Record<string, string>} [more]
 * @returns {Promise<Response>}
 */
async function fetchOrFail(method, target, body, more) {
  // The browser would drop such a segment, and so call another route.
  if (/\/\.\.?(\/|\?|$)/.test(target)) {
    throw new Error("a browser cannot name a key whose id is . or ..; to disable it, use policy-keys key revoke");
  }
  // As a bearer token the service takes an access key too, and tells the two apart. A generated key has no dot, and
  // stays out of Authorization, which a proxy in front may need for itself.
  const headers = new Headers(
    credential.includes(".") ? { authorization: `Bearer ${credential}` } : { "api-key": credential },
  );
  // Or a change to a key would have no answer to carry its warnings.
  headers.set("prefer", "return=representation");
  for (const [name, value] of Object.entries(more ?? {})) headers.set(name, value);
  const response = await fetch(`../${target}`, {
    method,
    cache: "no-store",
    redirect: "error",
    headers,
    body: typeof body === "object" ? JSON.stringify(body) : body,
    signal: AbortSignal.timeout(method === "GET" ? READ_MILLISECONDS : CHANGE_MILLISECONDS),
  }).catch(noResponse);
  if (!response.ok) {
    const answer = await response.json().catch(() => null);
    throw new ApiError(response.status, answer?.error?.message ?? `the service answered ${response.status}`);
  }
  return response;
}

/** @param {Keyset} keyset @returns {boolean} */
export function isDeleted(keyset) {
  return keyset.id.endsWith(".bak");
}
