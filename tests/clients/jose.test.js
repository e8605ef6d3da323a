import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { test } from "node:test";
import * as jose from "jose";
import { startService } from "./service.js";

const { url, post } = await startService();

for (const alg of ["RS256", "RS384", "RS512", "PS256", "PS384", "PS512", "ES256", "ES384", "ES512", "EdDSA"]) {
  test(`jose verifies ${alg} from the issuer URL alone`, async () => {
    await post("keysets", { id: alg, rotation: { everySeconds: 86400, alg } });
    const { token } = await post(`keysets/${alg}/sign`, { claims: { sub: "ada 🔑", aud: "api" } });

    const issuer = `${url}/oidc/${alg}`;
    const discovery = await (await fetch(`${issuer}/.well-known/openid-configuration`)).json();
    const keys = jose.createRemoteJWKSet(new URL(discovery.jwks_uri));
    const expected = { issuer, audience: "api", algorithms: discovery.id_token_signing_alg_values_supported };
    const { payload, protectedHeader, key } = await jose.jwtVerify(token, keys, expected);
    assert.equal(payload.sub, "ada 🔑");
    assert.equal(protectedHeader.kid, await jose.calculateJwkThumbprint(key));
  });
}

async function goesBothWays(id, alg, ciphers, encryptingKey, decryptingKey) {
  const plaintext = randomBytes(37);
  for (const enc of ciphers) {
    const token = await new jose.CompactEncrypt(plaintext).setProtectedHeader({ alg, enc }).encrypt(encryptingKey);
    assert.equal((await post(`keysets/${id}/decrypt`, { token })).plaintext, plaintext.toString("base64url"));
  }
  const { token } = await post(`keysets/${id}/encrypt`, { plaintext: plaintext.toString("base64url") });
  const decrypted = await jose.compactDecrypt(token, decryptingKey);
  assert.deepEqual([Buffer.from(decrypted.plaintext), decrypted.protectedHeader.enc], [plaintext, ciphers[0]]);
}

for (const alg of ["RSA-OAEP-256", "RSA-OAEP"]) {
  test(`JWEs go both ways with ${alg}`, async () => {
    await post("keysets", { id: alg, exportable: true, publishEncryptionKeys: true });
    await post(`keysets/${alg}/generateKey`, { use: "enc", alg });
    const { keys } = await (await fetch(`${url}/oidc/${alg}/.well-known/jwks.json`)).json();
    const exported = await post(`keysets/${alg}/exportActiveKey`);
    const ciphers = ["A256GCM", "A128GCM", "A128CBC-HS256", "A256CBC-HS512"];
    await goesBothWays(alg, alg, ciphers, await jose.importJWK(keys[0]), await jose.importJWK(exported));
  });
}

for (const alg of ["ECDH-ES+A256KW", "ECDH-ES+A128KW", "ECDH-ES"]) {
  for (const crv of ["P-256", "P-384", "P-521"]) {
    test(`JWEs go both ways with ${alg} on ${crv}`, async () => {
      const id = `${alg}-${crv}`.replace("+", "-");
      await post("keysets", { id, exportable: true, publishEncryptionKeys: true });
      await post(`keysets/${id}/generateKey`, { use: "enc", alg, crv });
      const { keys } = await (await fetch(`${url}/oidc/${id}/.well-known/jwks.json`)).json();
      const exported = await post(`keysets/${id}/exportActiveKey`);
      const ciphers = ["A256GCM", "A128GCM", "A128CBC-HS256", "A256CBC-HS512"];
      await goesBothWays(id, alg, ciphers, await jose.importJWK(keys[0]), await jose.importJWK(exported));
    });
  }
}

for (const [length, ciphers] of [
  [16, ["A128GCM"]],
  [32, ["A256GCM", "A128CBC-HS256"]],
  [64, ["A256CBC-HS512"]],
]) {
  test(`JWEs go both ways with a shared key of ${length} bytes`, async () => {
    const secret = randomBytes(length);
    await post("keysets", { id: `dir${length}`, keys: [{ kty: "oct", use: "enc", k: secret.toString("base64url") }] });
    await goesBothWays(`dir${length}`, "dir", ciphers, secret, secret);
  });
}
