// An OpenID Connect login server that holds no private key: node-oidc-provider writes each token, and
// policy-keys signs it.
//
// It uses the library's sample login page, which accepts anybody, and keeps sessions in memory. A real
// server brings its own page and its own store.

import { createPublicKey, randomBytes } from "node:crypto";
import { createServer } from "node:http";
import Provider, { ExternalSigningKey } from "oidc-provider";

const { KEYS_URL, KEYS_API_KEY = "", ISSUER = "http://127.0.0.1:3000" } = process.env;
const { REDIRECT_URI = "http://127.0.0.1:4000/callback" } = process.env;
const KEYSET = "login";

/** @typedef {{ kid: string, alg: import("oidc-provider").AsymmetricSigningAlgorithm }} ActiveKey */

/**
 * @param {string} action
 * @param {object} [body]
 * @returns {Promise<{ ok: boolean, status: number, body: any }>}
 */
async function callKeys(action, body) {
  const response = await fetch(`${KEYS_URL}/v1/keysets/${KEYSET}/${action}`, {
    method: body ? "POST" : "GET",
    headers: { "api-key": KEYS_API_KEY },
    body: JSON.stringify(body),
    signal: AbortSignal.timeout(5000),
  });
  return { ok: response.ok, status: response.status, body: await response.json() };
}

class RemoteKey extends ExternalSigningKey {
  #jwk;

  /** @param {ActiveKey} jwk */
  constructor(jwk) {
    super();
    this.#jwk = jwk;
  }

  get kid() {
    return this.#jwk.kid;
  }

  get alg() {
    return this.#jwk.alg;
  }

  keyObject() {
    return createPublicKey({ key: this.#jwk, format: "jwk" });
  }

  /** @param {Uint8Array} data */
  async sign(data) {
    const { ok, status, body } = await callKeys("sign", { signingInput: Buffer.from(data).toString() });
    // After a rotation this key still signs, and `activeKid` says to move on. After a revocation it is a 409.
    if (body.activeKid || status === 409) await followActiveKey().catch(console.error);
    if (!ok) throw new Error(body.error.message);
    return Buffer.from(body.signature, "base64url");
  }
}

// Logins that are under way must outlive a change of key, so all providers share these.
const cookieKeys = [randomBytes(32)];
/** @type {Map<string, import("oidc-provider").AdapterPayload>} */
const stored = new Map();

/**
 * @param {string} model
 * @returns {import("oidc-provider").Adapter}
 */
const memoryStore = (model) => ({
  upsert: async (id, payload) => void stored.set(`${model}:${id}`, payload),
  find: async (id) => stored.get(`${model}:${id}`),
  findByUid: async (uid) => [...stored.values()].find((it) => it.kind === model && it.uid === uid),
  findByUserCode: async () => undefined,
  consume: async (id) => void Object.assign(stored.get(`${model}:${id}`) ?? {}, { consumed: Date.now() / 1000 }),
  destroy: async (id) => void stored.delete(`${model}:${id}`),
  revokeByGrantId: async (id) => stored.forEach((it, key) => it.grantId === id && stored.delete(key)),
});

/** @type {import("node:http").RequestListener} */
let handle;
let currentKid = "";

/** The library reads its keys once, so each active key gets a provider of its own. */
async function followActiveKey() {
  const { ok, body: key } = await callKeys("getActiveKey");
  if (!ok) throw new Error(key.error.message);
  if (key.kid === currentKid) return;
  const provider = new Provider(ISSUER, {
    adapter: memoryStore,
    clients: [{ client_id: "app", redirect_uris: [REDIRECT_URI], token_endpoint_auth_method: "none" }],
    clientDefaults: { id_token_signed_response_alg: key.alg },
    cookies: { keys: cookieKeys },
    features: { externalSigningSupport: { enabled: true, ack: "experimental-01" } },
    jwks: { keys: [new RemoteKey(key)] },
    ttl: { IdToken: 600 },
  });
  handle = provider.callback();
  currentKid = key.kid;
}

/**
 * The service's JWKS also has the upcoming key and the earlier ones, which verifiers need for a rotation.
 * @param {import("node:http").ServerResponse} response
 */
async function relayJwks(response) {
  const jwks = await fetch(`${KEYS_URL}/oidc/${KEYSET}/.well-known/jwks.json`);
  // The last of these lets the service recognise its own keys, should a trust rule point here.
  for (const name of ["content-type", "cache-control", "policy-keys-installation"]) {
    response.setHeader(name, jwks.headers.get(name) ?? "");
  }
  const text = await jwks.text();
  response.writeHead(jwks.status).end(text);
}

await followActiveKey();
// Without this, a server that signs nothing for a while after a rotation would fail its next login.
setInterval(() => followActiveKey().catch(console.error), 10_000);

const { hostname, port } = new URL(ISSUER);
createServer((request, response) => {
  if (request.url === "/jwks") relayJwks(response).catch(() => response.writeHead(502).end());
  else handle(request, response);
}).listen(Number(port), hostname, () => console.log(`Listening at ${ISSUER}`));
