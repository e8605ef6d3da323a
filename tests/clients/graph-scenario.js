// A B2C admin's script. It is a program of its own because Node reads NODE_EXTRA_CA_CERTS only at its start.

import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { Client } from "@microsoft/microsoft-graph-client";

const { BASE_URL, ADMIN_KEY, PFX, PFX_PASSWORD } = process.env;
const { hostname, protocol } = new URL(BASE_URL);
assert.equal(hostname, "127.0.0.1");

// The SDK sends its bearer token only over HTTPS, and only to hosts that it has been told of.
const client = Client.init({
  baseUrl: BASE_URL,
  defaultVersion: "beta",
  authProvider: (done) => done(null, ADMIN_KEY),
  ...(protocol === "https:"
    ? { customHosts: new Set([hostname]) }
    : { fetchOptions: { headers: { "api-key": ADMIN_KEY } } }),
});
const keySets = (path = "") => client.api(`/trustFramework/keySets${path}`);

assert.equal((await keySets().post({ id: "Signing" })).id, "B2C_1A_Signing");
const generated = await keySets("/B2C_1A_Signing/generateKey").post({ use: "sig", kty: "RSA", nbf: 1500000000 });
const uploaded = await keySets("/B2C_1A_Signing/uploadPkcs12").post({
  key: readFileSync(PFX, "base64"),
  password: PFX_PASSWORD,
});
await keySets().post({ id: "Facebook" });
assert.equal((await keySets("/B2C_1A_Facebook/uploadSecret").post({ use: "sig", k: "app secret" })).kty, "oct");

const { value } = await keySets().get();
assert.deepEqual(
  value.map(({ id, keys }) => [id, keys.length]),
  [
    ["B2C_1A_Facebook", 1],
    ["B2C_1A_Signing", 2],
  ],
);
assert.equal((await keySets("/B2C_1A_Signing/getActiveKey").get()).kid, uploaded.kid);

await keySets("/B2C_1A_Signing").put({ keys: [generated] });
assert.equal((await keySets("/B2C_1A_Signing/getActiveKey").get()).kid, generated.kid);
await keySets(`/B2C_1A_Signing/keys_v2/${uploaded.kid}`).patch({ status: "enabled" });
assert.equal((await keySets("/B2C_1A_Signing/getActiveKey").get()).kid, uploaded.kid);

await keySets("/B2C_1A_Signing").delete();
await assert.rejects(keySets("/B2C_1A_Signing").get(), { statusCode: 400, code: "AADB2C90073" });
await keySets("/B2C_1A_Signing.bak").delete();
console.log((await keySets().get()).value.map(({ id }) => id).join());
