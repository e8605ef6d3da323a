// openid-client logs in at the example login server, which is set up as the manual says.

import assert from "node:assert/strict";
import { execFileSync, spawn } from "node:child_process";
import { readFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { createInterface } from "node:readline";
import { after, test } from "node:test";
import * as jose from "jose";
import * as client from "openid-client";
import { BINARY, freePort, MASTER_KEY, ROOT, scratchDir, startService } from "./service.js";

const REDIRECT_URI = "http://127.0.0.1:4000/callback";
const service = await startService();
const issuer = `http://127.0.0.1:${await freePort()}`;

const [recipe] = readFileSync(join(ROOT, "docs/guides/connecting.md"), "utf8").match(
  /policy-keys keyset create login[^`]*/,
);
const cwd = scratchDir();
const env = { PATH: dirname(BINARY), POLICY_KEYS_URL: service.url, POLICY_KEYS_API_KEY: MASTER_KEY };
execFileSync("/bin/sh", ["-ec", recipe.replace("http://127.0.0.1:3000", issuer)], { cwd, env });

const server = spawn(process.execPath, [join(ROOT, "examples/login-server/server.js")], {
  env: { KEYS_URL: service.url, KEYS_API_KEY: readFileSync(join(cwd, "login.key"), "utf8").trim(), ISSUER: issuer },
  stdio: ["ignore", "pipe", "inherit"],
});
after(() => server.kill());
for await (const line of createInterface(server.stdout)) if (line.startsWith("Listening")) break;
server.stdout.resume();

const execute = [client.allowInsecureRequests, client.enableNonRepudiationChecks];
const discover = () => client.discovery(new URL(issuer), "app", undefined, client.None(), { execute });
let config = await discover();

/** Goes through the login pages as a browser would. The result trades the code, and gives the ID token's `kid`. */
async function beginLogin() {
  const [pkceCodeVerifier, expectedNonce] = [client.randomPKCECodeVerifier(), client.randomNonce()];
  let url = client.buildAuthorizationUrl(config, {
    redirect_uri: REDIRECT_URI,
    scope: "openid",
    nonce: expectedNonce,
    code_challenge: await client.calculatePKCECodeChallenge(pkceCodeVerifier),
    code_challenge_method: "S256",
  });
  const cookies = new Map();
  const forms = [{ prompt: "login", login: "ada" }, { prompt: "consent" }];
  while (!url.href.startsWith(REDIRECT_URI)) {
    const form = url.pathname.startsWith("/interaction/") && {
      method: "POST",
      body: new URLSearchParams(forms.shift()),
    };
    const response = await fetch(url, {
      redirect: "manual",
      headers: { cookie: [...cookies.values()].join("; ") },
      ...form,
    });
    assert.equal(response.status, 303, await response.text());
    for (const cookie of response.headers.getSetCookie()) cookies.set(cookie.split("=")[0], cookie.split(";")[0]);
    url = new URL(response.headers.get("location"), url);
  }
  return async () => {
    const tokens = await client.authorizationCodeGrant(config, url, { pkceCodeVerifier, expectedNonce });
    assert.equal(tokens.claims().sub, "ada");
    return jose.decodeProtectedHeader(tokens.id_token).kid;
  };
}

const logIn = async () => (await beginLogin())();
const activeKid = async () => (await service.call("GET", "keysets/login/getActiveKey")).kid;

test("no login fails before, during or after a rotation", async () => {
  const before = await activeKid();
  assert.equal(await logIn(), before);
  const underWay = await Promise.all([beginLogin(), beginLogin(), beginLogin()]);
  const racing = [logIn(), logIn(), logIn()];
  const { kid } = await service.post("keysets/login/rotate", {});
  assert.notEqual(kid, before);
  await Promise.all([underWay[0](), underWay[1](), ...racing]);
  assert.deepEqual([await underWay[2](), await logIn()], [kid, kid]);
});

test("after a revocation it recovers by itself, and the revoked key signs nothing more", async () => {
  const revoked = await activeKid();
  const { kid } = await service.post("keysets/login/rotate", { revoke: true });
  // This is the second change of key within a minute, and the relying party fetches the JWKS no more often.
  config = await discover();
  assert.notEqual(await logIn().catch(() => "refused"), revoked);
  assert.equal(await logIn(), kid);
});
