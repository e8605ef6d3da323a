// Single sign-on: the authorization code flow with PKCE, as a public client. The ID token becomes the credential, and
// the service checks its signature as it does for any bearer token.

import { call, isRefusal, signIn } from "./api.js";
import { base64url, decodePart } from "./jwt.js";

/**
 * @typedef {{ issuer: string, clientId: string, tokenEndpoint: string, state: string, nonce: string, verifier: string,
 *   keep: boolean, hash: string }} Attempt
 */

/** It must outlast the visit to the issuer, and is removed on the way back. */
const STORED_ATTEMPT = "sign-in";
const REDIRECT_URI = new URL("../", location.href).href;

/** The service marks the page, so that one without single sign-on makes no request for it. */
export const hasSso = document.documentElement.dataset.sso === "on";

/** Leaves for the issuer. @param {boolean} keep Whether to stay signed in until the tab is closed. */
export async function beginSso(keep) {
  if (!crypto.subtle) throw new Error("single sign-on needs the console to be opened over HTTPS");
  const { issuer, clientId, scope } = await call("GET", "v1/sso");
  const discovery = await askTheIssuer(`${issuer.replace(/\/$/, "")}/.well-known/openid-configuration`);
  if (
    discovery.issuer?.replace(/\/$/, "") !== issuer.replace(/\/$/, "") ||
    !/^https?:/.test(discovery.authorization_endpoint)
  ) {
    throw new Error("the issuer's discovery document is missing, or names another issuer");
  }

  const [state, nonce, verifier] = [1, 2, 3].map(() => base64url(crypto.getRandomValues(new Uint8Array(32))));
  /** @type {Attempt} */
  const attempt = {
    issuer: discovery.issuer,
    clientId,
    tokenEndpoint: discovery.token_endpoint,
    state,
    nonce,
    verifier,
    keep,
    hash: location.hash,
  };
  sessionStorage.setItem(STORED_ATTEMPT, JSON.stringify(attempt));
  const challenge = await crypto.subtle.digest("SHA-256", new TextEncoder().encode(verifier));
  const link = new URL(discovery.authorization_endpoint);
  const parameters = {
    response_type: "code",
    client_id: clientId,
    redirect_uri: REDIRECT_URI,
    scope,
    state,
    nonce,
    code_challenge: base64url(new Uint8Array(challenge)),
    code_challenge_method: "S256",
  };
  for (const [name, value] of Object.entries(parameters)) link.searchParams.set(name, value);
  location.assign(link);
}

/** Signs in, if the issuer has just sent the browser back. */
export async function finishSso() {
  const outcome = new URLSearchParams(location.search);
  /** @type {Attempt | null} */
  const attempt = JSON.parse(sessionStorage.getItem(STORED_ATTEMPT) ?? "null");
  sessionStorage.removeItem(STORED_ATTEMPT);
  if (!outcome.has("code") && !outcome.has("error")) return;
  // The code must not stay in the browser's history.
  history.replaceState(null, "", location.pathname + (attempt?.hash ?? ""));

  if (!attempt || outcome.get("state") !== attempt.state) {
    throw new Error("the browser came back with the wrong state, so not from a sign-in that began here; try again");
  }
  if ((outcome.get("iss") ?? attempt.issuer) !== attempt.issuer)
    throw new Error("the browser came back from another issuer");
  if (outcome.has("error")) throw refusal(Object.fromEntries(outcome));

  const form = new URLSearchParams({
    grant_type: "authorization_code",
    code: outcome.get("code") ?? "",
    client_id: attempt.clientId,
    redirect_uri: REDIRECT_URI,
    code_verifier: attempt.verifier,
  });
  const response = await askTheIssuer(attempt.tokenEndpoint, form);
  if (typeof response.id_token !== "string") throw refusal(response);
  if (decodePart(response.id_token.split(".")[1])?.nonce !== attempt.nonce) {
    throw new Error("the ID token has the wrong nonce, so it is from another sign-in; try again");
  }
  await signIn(response.id_token, attempt.keep).catch((error) => {
    const advice = "you signed in, but the service gives you no role; ask an Owner for a trust rule";
    throw isRefusal(error) ? new Error(`${advice}: ${error.message}`) : error;
  });
}

/** @param {{ error?: string, error_description?: string }} response @returns {Error} */
function refusal({ error = "it sent no ID token", error_description }) {
  return new Error(`the issuer refused the sign-in: ${[error, error_description].filter(Boolean).join(": ")}`);
}

/** @param {string} url @param {URLSearchParams} [form] @returns {Promise<any>} */
async function askTheIssuer(url, form) {
  const response = await fetch(url, {
    method: form ? "POST" : "GET",
    body: form,
    credentials: "omit",
    redirect: "error",
  }).catch(() => {
    throw new Error(`the issuer cannot be reached, or does not allow requests from ${location.origin}`);
  });
  return response.json().catch(() => ({}));
}
