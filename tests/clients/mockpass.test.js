// MockPass stands in for Singpass, which wants a client's signing and encryption keys at one URL.

import assert from "node:assert/strict";
import { once } from "node:events";
import { after, mock, test } from "node:test";
import * as jose from "jose";
import { startService } from "./service.js";

const { url, post } = await startService();
process.env.SP_RP_JWKS_ENDPOINT = `${url}/oidc/client/.well-known/jwks.json`;
// It prints every token that it sees.
for (const level of ["debug", "warn"]) mock.method(console, level, () => {});
const { app } = await import("@opengovsg/mockpass/app.js");
const server = app.listen(0, "127.0.0.1");
await once(server, "listening");
after(() => server.close().closeAllConnections());

test("MockPass takes our client assertion, and we decrypt its ID token", async () => {
  const everySeconds = 90 * 86400;
  await post("keysets", {
    id: "id-tokens",
    publishEncryptionKeys: true,
    rotation: { everySeconds, use: "enc", kty: "EC" },
  });
  await post("keysets", { id: "client", alsoPublish: ["id-tokens"], rotation: { everySeconds, alg: "ES256" } });
  const issuer = `http://127.0.0.1:${server.address().port}/singpass/v2`;
  const client = { client_id: "shop", redirect_uri: "http://127.0.0.1/back" };

  const login = new URLSearchParams({ ...client, scope: "openid", response_type: "code", state: "s", nonce: "n" });
  const redirect = await fetch(`${issuer}/authorize?${login}`, { redirect: "manual" });
  const assertion = await post("keysets/client/sign", {
    claims: { iss: "shop", sub: "shop", aud: issuer },
    expiresIn: 120,
  });
  const body = new URLSearchParams({
    ...client,
    grant_type: "authorization_code",
    code: new URL(redirect.headers.get("location")).searchParams.get("code"),
    client_assertion_type: "urn:ietf:params:oauth:client-assertion-type:jwt-bearer",
    client_assertion: assertion.token,
  });
  const answer = await (await fetch(`${issuer}/token`, { method: "POST", body })).json();
  assert.equal(answer.error_description, undefined);
  assert.equal(jose.decodeProtectedHeader(answer.id_token).alg, "ECDH-ES+A256KW");

  const { plaintext } = await post("keysets/id-tokens/decrypt", { token: answer.id_token });
  const keys = jose.createRemoteJWKSet(new URL(`${issuer}/.well-known/keys`));
  const { payload } = await jose.jwtVerify(Buffer.from(plaintext, "base64url"), keys, { issuer, audience: "shop" });
  assert.equal(payload.nonce, "n");
});
