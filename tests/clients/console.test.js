// Changing things in the console.

import assert from "node:assert/strict";
import { createPrivateKey, sign } from "node:crypto";
import { readFileSync } from "node:fs";
import { test } from "node:test";
import { browser, scenariosAt } from "./browser.js";
import { MASTER_KEY, PASSWORD, fixture, startService } from "./service.js";

const DAY = 86400;
const { url, call, post } = await startService();
const scenario = scenariosAt(url);

scenario(
  "upload a PFX, rotate, delete and restore",
  {},
  async ({ page, dialog, click, type, see, row, confirm, shot }) => {
    await click("New keyset");
    await type("Name", "tokens");
    await confirm("Create", "is created");
    await shot("keyset-empty");

    await click("Add key");
    await dialog.getByLabel("Upload").check();
    await dialog.getByLabel("File", { exact: true }).setInputFiles(fixture("chain.p12"));
    await type("Password", PASSWORD);
    await type("Expires (Europe/Berlin)", "2090-01-01T01:00");
    await shot("add-key");
    await confirm("Add key", "is in the keyset");
    const uploaded = await call("GET", "keysets/tokens/getActiveKey");
    assert.equal(uploaded.exp, Date.UTC(2090, 0, 1) / 1000);
    await page.getByRole("img", { name: "No active key from 2090-01-01 01:00 on" }).waitFor();
    await see(`${url}/oidc/tokens/.well-known/jwks.json`);
    await see("No key is active from 2090-01-01 01:00 (Europe/Berlin)");
    await shot("keyset-gap");

    await click("Rotation policy");
    await dialog.getByLabel("Rotate automatically").check();
    await click("Save", dialog);
    await confirm("Go on", "Saved");
    await click("Rotate");
    await confirm("Rotate", "The active key is now");
    await row(uploaded.kid).getByText("Verifies only").waitFor();
    assert.equal(await page.getByRole("img", { name: /^Still trusted from .* until/ }).count(), 2);

    await click("Sign");
    await see("Signed by");
    await click("Verify");
    await see('"sub":"trial"');
    await click("Revoke");
    await confirm("Revoke", "The active key is now");
    await row("Disabled").waitFor();
    await shot("keyset-rotated");
    const before = await call("GET", "keysets/tokens");

    await click("Delete");
    await type("Type its name to confirm", "token");
    await click("Delete", dialog);
    await see("That is not the name");
    await type("Type its name to confirm", "tokens");
    await confirm("Delete", "tokens.bak");
    await shot("keysets");
    await click("Restore", row("tokens.bak"));
    await confirm("Restore", "is restored");
    assert.deepEqual(await call("GET", "keysets/tokens"), before);
  },
);

await post("keysets", { id: "retired" });
await post("access-keys", { kind: "keyset", keyset: "retired", name: "leaked" });
await call("DELETE", "keysets/retired");
scenario(
  "delete an access key of a deleted keyset",
  { at: "/#/keysets/retired.bak" },
  async ({ click, see, row, confirm }) => {
    await see("work again after a restore");
    await click("Delete", row("leaked"));
    await confirm("Delete", "is deleted");
    const { value } = await call("GET", "access-keys?keyset=retired.bak");
    assert.deepEqual(
      value.map((key) => key.name),
      ["default"],
    );
  },
);

await post("keysets", { id: "partner", exportable: true });
scenario(
  "add a secret, generate one, change dates and settings",
  { at: "/#/keysets/partner" },
  async ({ dialog, click, type, row, confirm }) => {
    await click("Add key");
    await dialog.getByLabel("Manual").check();
    await type("Secret", " short ");
    await confirm("Add key", "needs 32 bytes");
    assert.equal((await post("keysets/partner/exportActiveKey")).secret, " short ");

    await click("Add key");
    await dialog.getByLabel("Generate").check();
    await dialog.getByLabel("Key type").selectOption("HS512");
    await type("Key id (optional)", "a/b?c");
    await click("Add key", dialog);
    await confirm("Go on", "a/b?c");
    await click("Dates", row("a/b?c"));
    await type("Not before (Europe/Berlin)", "2080-07-01T02:00");
    await click("Save", dialog);
    await dialog.getByRole("alert").getByText("stops being active").waitFor();
    await confirm("Go on", "dates are changed");
    await click("Disable", row("a/b?c"));
    await confirm("Disable", "is disabled");
    await click("Settings");
    await type("Longest token lifetime", "2");
    await confirm("Save", "Saved");

    const { keys, maxTokenLifetimeSeconds } = await call("GET", "keysets/partner");
    assert.deepEqual([keys[0].alg, keys[0].nbf, keys[0].status], ["HS512", Date.UTC(2080, 6, 1) / 1000, "disabled"]);
    assert.equal(maxTokenLifetimeSeconds, 2 * DAY);
  },
);

await post("keysets", { id: "renewed" });
const first = await post("keysets/renewed/generateKey", { use: "sig", alg: "RS256", nbf: 1000 });
scenario(
  "a change that does harm is shown first, and a renewal can wait a day",
  { at: "/#/keysets/renewed" },
  async ({ dialog, click, type, row, confirm, shot }) => {
    await click("Settings");
    await type("Issuer", "https://other.example");
    await click("Save", dialog);
    await dialog.getByText("The issuer changes").waitFor();
    await click("Cancel", dialog);
    assert.equal((await call("GET", "keysets/renewed")).issuer, `${url}/oidc/renewed`);

    await click("Add key");
    await dialog.getByLabel("Upload").check();
    await dialog.getByLabel("File", { exact: true }).setInputFiles(fixture("chain.p12"));
    await type("Password", PASSWORD);
    await click("Add key", dialog);
    await dialog.getByText("less than 24 hours").waitFor();
    await shot("short-notice");
    assert.equal((await call("GET", "keysets/renewed")).keys.length, 1);
    await confirm("Start it a day later", "is in the keyset");
    const [, renewal] = (await call("GET", "keysets/renewed")).keys;
    assert.ok(renewal.nbf >= renewal.createdAt + DAY);

    await click("Activate", row(renewal.kid));
    await dialog.getByText("less than 24 hours").waitFor();
    await confirm("Activate", renewal.kid);
    await click("Activate", row(first.kid));
    await confirm("Activate", `The active key is now ${first.kid}`);
    await click("Disable", row(renewal.kid));
    await dialog.getByText("stop verifying before they run out").waitFor();
    await confirm("Disable", "is disabled");
  },
);

await post("keysets", { id: "former" });
scenario("import a JWKS", { at: "/#/keysets/former" }, async ({ dialog, click, see, confirm }) => {
  await click("Import JWKS");
  await dialog.getByLabel("File", { exact: true }).setInputFiles(fixture("../inputs/set-with-rsa-enc.json"));
  await confirm("Import", "has 1 of the set's keys");
  await see("its use is 'enc'");
});

scenario(
  "access keys are hidden until asked for",
  { at: "/#/access-keys" },
  async ({ page, dialog, click, type, row, confirm, shot }) => {
    await click("New access key");
    await dialog.getByLabel("Kind").selectOption("host");
    await type("Name", "billing");
    await type("Value of sub", "billing");
    await confirm("Create", "is created");
    const stored = async () =>
      (await call("GET", "access-keys?kind=host")).value.find(({ name }) => name === "billing")?.key;
    const first = await stored();
    await page.locator("#notices").getByText(first).waitFor();
    const listed = await page.locator("main").innerHTML();
    assert.ok(!listed.includes(first) && !listed.includes(MASTER_KEY));
    await click("Show", row("billing"));
    await row("billing").getByText(first).waitFor();
    await shot("access-keys");

    await click("Regenerate", row("billing"));
    await confirm("Regenerate", "new value");
    assert.notEqual(await stored(), first);
    await click("Delete", row("billing"));
    await confirm("Delete", "is deleted");
    await page.getByRole("link", { name: "Audit" }).click();
    await row("accessKey.delete").getByText("host:billing").waitFor();
    await shot("audit");
  },
);

scenario("markup in a name, kid or certificate subject stays text", {}, async ({ page, see, row }) => {
  const markup = "<img src=x onerror=alert(1)>";
  await post("keysets", { id: "markup" });
  await post("keysets/markup/uploadPkcs12", {
    key: readFileSync(fixture("markup.p12"), "base64"),
    password: PASSWORD,
    kid: `kid${markup}`,
  });
  await post("access-keys", { kind: "query", name: `name${markup}` });
  for (const [hash, text] of [
    ["keysets/markup", String.raw`uploaded · CN=\<img src=x onerror=alert(1)\>`],
    ["access-keys", `name${markup}`],
    ["audit", `kid${markup}`],
  ]) {
    await see("Sign out");
    await page.evaluate((hash) => (location.hash = `#/${hash}`), hash);
    await row(text).waitFor();
    assert.equal(await page.locator("main img").count(), 0);
  }
  const policy = (await fetch(`${url}/console/`)).headers.get("content-security-policy");
  assert.ok(policy.startsWith("default-src 'none'") && !policy.includes("unsafe"));
});

scenario(
  "errors say what went wrong and keep what was typed",
  { key: "wrong", refusals: 3 },
  async ({ page, dialog, click, type, see, shot }) => {
    await see("not an access key of this service");
    await shot("sign-in");
    await type("Access key", MASTER_KEY);
    await click("Sign in");
    await click("New keyset");
    await type("Name", "DEFAULT");
    await click("Create", dialog);
    await dialog.getByText("already exists").waitFor();
    assert.equal(await dialog.getByLabel("Name").inputValue(), "DEFAULT");
    await page.evaluate(() => (location.hash = "#/keysets/missing"));
    await see("There is no keyset 'missing'");
    await click("Sign out");
    await page.getByLabel("Access key", { exact: true }).waitFor();
  },
);

test("a bearer token signs in, however its header is spaced", async () => {
  const issuer = `${url}/oidc/login`;
  await post("keysets", { id: "login", exportable: true, rotation: { everySeconds: DAY, alg: "EdDSA" } });
  const key = createPrivateKey({ key: await post("keysets/login/exportActiveKey"), format: "jwk" });
  const claims = { iss: issuer, aud: "keys", roles: ["Owner"], exp: Date.now() / 1000 + DAY };
  const message = ['{ "alg": "EdDSA" }', JSON.stringify(claims)]
    .map((part) => Buffer.from(part).toString("base64url"))
    .join(".");
  const relying = await startService(["--oidc-issuer", issuer, "--oidc-audience", "keys"]);

  const page = await browser.newPage();
  await page.goto(`${relying.url}/console/`);
  const signature = sign(null, Buffer.from(message), key).toString("base64url");
  await page.getByLabel("Access key", { exact: true }).fill(`${message}.${signature}`);
  await page.keyboard.press("Enter");
  await page.getByText("New keyset").waitFor();
  await page.close();
});

const phone = { viewport: { width: 375, height: 700 }, colorScheme: "dark" };
scenario("it works by keyboard, in the dark, on a narrow screen", phone, async ({ page, dialog, see, shot }) => {
  const fits = async () => assert.ok(await page.evaluate(() => document.documentElement.scrollWidth <= innerWidth));
  await see("New keyset");
  await fits();
  await shot("phone-keysets");
  await page.keyboard.press("Tab");
  await page.keyboard.press("Tab");
  await page.keyboard.press("Enter");
  await dialog.waitFor();
  await page.keyboard.press("Escape");
  await dialog.waitFor({ state: "detached" });
  await page.keyboard.press("Tab");
  await page.keyboard.press("Enter");
  await see("Timeline");
  await fits();
  await shot("phone-keyset");
  assert.equal(
    await page.evaluate(() => getComputedStyle(document.documentElement).backgroundColor),
    "rgb(17, 19, 24)",
  );
});

scenario(
  "limit an access key, and find the change in the audit trail",
  { at: "/#/access-keys", refusals: 1 },
  async (ui) => {
    const { page, dialog, click, type, see, row, confirm, shot } = ui;
    const stored = async () => (await call("GET", "access-keys?kind=host")).value.find((key) => key.name === "limited");
    await click("New access key");
    await dialog.getByLabel("Kind").selectOption("host");
    await type("Name", "limited");
    await type("Expires (Europe/Berlin)", "2090-01-01T01:00");
    await click("Edit as JSON");
    await type("Limits", "null");
    await click("Create", dialog);
    await see("not a JSON object");
    await type("Limits", '{"claims": {"aud": {"value": "a"}, "aud": {}}}');
    await click("Create", dialog);
    await see("given twice");
    await type("Limits", '{"claims": {"aud": {"value": "<b>a"}}}');
    await shot("new-access-key");
    await confirm("Create", "is created");
    const created = await stored();
    assert.deepEqual([created.limits, created.exp], [{ claims: { aud: { value: "<b>a" } } }, 3786912000]);
    await row("limited").getByText("Limited", { exact: true }).click();
    await see('"<b>a"');
    await shot("limited-access-key");

    await click("Edit", row("2090-01-01"));
    await type("Value of aud", "");
    await type("Tokens a second", "7");
    await click("Save", dialog);
    await confirm("Go on", "is saved");
    const edited = await stored();
    assert.deepEqual([edited.limits, edited.exp], [{ perSecond: 7 }, created.exp]);

    await page.getByRole("link", { name: "Audit" }).click();
    await type("Part of who or what", "key.update");
    await click("Filter");
    await row("accessKey.create").first().waitFor({ state: "detached" });
    await row("host:limited").getByText("accessKey.update").click();
    await see("→ (Tokens a second: 7)");
    await shot("audit-changes");
  },
);

scenario("make, edit and delete a trust rule", { at: "/#/trust-rules", refusals: 1 }, async (ui) => {
  const { dialog, click, type, see, row, confirm, shot } = ui;
  const jwks = await (await fetch(`${url}/.well-known/jwks.json`)).json();
  await click("New trust rule");
  await type("Name", "shop");
  await type("Issuer", "https://cluster.example/<b>");
  await type("Scope", "default");
  await type("Match", '{"sub": "*"}');
  await dialog.getByText("The issuer's keys").click();
  await type("JWKS", JSON.stringify(jwks));
  await click("Save", dialog);
  await click("Go on", dialog);
  await see("must bind a claim");
  await type("Match", '{"sub": "system:serviceaccount:shop:*"}');
  await shot("new-trust-rule");
  await click("Save", dialog);
  await confirm("Go on", "is saved");
  const created = await call("GET", "trust-rules/shop");
  assert.deepEqual([created.jwks, created.match], [jwks, { sub: ["system:serviceaccount:shop:*"] }]);

  await click("Edit", row("https://cluster.example/<b>"));
  await click("Edit as JSON");
  await type("Limits", "{}");
  await click("Save", dialog);
  await confirm("Go on", "is saved");
  await row("shop").getByText("Limited", { exact: true }).waitFor();
  const edited = await call("GET", "trust-rules/shop");
  assert.deepEqual(edited, { ...created, limits: {}, etag: edited.etag });
  await shot("trust-rules");

  await click("Delete", row("shop"));
  await confirm("Delete", "is deleted");
  assert.deepEqual((await call("GET", "trust-rules")).value, []);
});
