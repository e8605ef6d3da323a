// Finding things in the console, among 300 keysets.

import assert from "node:assert/strict";
import { X509Certificate } from "node:crypto";
import { readFileSync } from "node:fs";
import { test } from "node:test";
import { browser, look, scenariosAt } from "./browser.js";
import { MASTER_KEY, PASSWORD, fixture, startService } from "./service.js";

const DAY = 86400;
const SUBJECT = String.raw`CN=Müller\, \"Söhne\" \<b\>鍵,O=Acme`;
const now = Math.floor(Date.now() / 1000);
const { url, call, post } = await startService();
const scenario = scenariosAt(url);

const rotation = { everySeconds: 90 * DAY, alg: "ES256" };
for (let number = 100; number < 395; number++) await post("keysets", { id: `tenant-${number}`, rotation });
await post("keysets", { id: "signed", rotation, certificate: { subject: SUBJECT } });
for (const [id, exp] of [
  ["zz-broken", now - DAY],
  ["zz-soon", now + 3600],
  ["zz-far", now + 390 * DAY],
]) {
  await post("keysets", { id });
  const key = readFileSync(fixture("chain.p12"), "base64");
  await post(`keysets/${id}/uploadPkcs12`, { key, password: PASSWORD, nbf: 1000, exp });
}

await post("keysets", { id: "x".repeat(128), rotation });
await call("DELETE", `keysets/${"x".repeat(128)}`);
const jwks = await call("GET", "../.well-known/jwks.json");
await call("PUT", `trust-rules/${"long".repeat(6)}-${"name".repeat(6)}`, {
  issuer: "https://cluster.example",
  audience: "keys",
  match: { sub: "a" },
  role: "Signer",
  jwks,
});

scenario("trouble comes first, and a search needs no request for each row", {}, async ({ page, see, row }) => {
  await see("All keysets (301)");
  const names = await page.locator("a.name").allTextContents();
  assert.deepEqual(names.slice(0, 3), ["zz-broken", "zz-soon", "default"]);

  const requests = [];
  page.on("request", (request) => requests.push(new URL(request.url()).pathname));
  await page.getByRole("searchbox").pressSequentially("ZZ-");
  await see("Found (3)");
  assert.deepEqual([...new Set(requests.filter((path) => path.startsWith("/v1/")))].sort(), [
    "/v1/keysets",
    "/v1/whoami",
  ]);
  const tone = (id) => row(id).last().getByText("Signing stops on").getAttribute("class");
  assert.deepEqual([await tone("zz-soon"), await tone("zz-far")], ["badge warn", "badge plain"]);
});

for (const [name, options] of Object.entries({
  light: {},
  dark: { colorScheme: "dark" },
  narrow: { viewport: { width: 375, height: 700 } },
})) {
  scenario(`every page is accessible: ${name}`, options, async ({ page, see, shot }) => {
    const { kid } = await call("GET", "keysets/signed/getActiveKey");
    for (const [place, hash, text] of [
      ["keysets", "keysets", "All keysets (301)"],
      ["keyset", "keysets/signed", "Timeline"],
      ["broken", "keysets/zz-broken", "No key is active"],
      ["key", `keysets/signed/keys/${kid}`, "Valid until"],
      ["access-keys", "access-keys", "For admins"],
      ["deleted", "deleted", "Delete for good"],
      ["rules", "trust-rules", "Pasted"],
      ["audit", "audit", "trustRule.create"],
    ]) {
      await see("Sign out");
      await page.evaluate((hash) => (location.hash = `#/${hash}`), hash);
      await see(text);
      await shot(`${name}-${place}`);
    }
    await page.goto(`${url}/console/reference.html#sign`);
    await page.locator("#sign").getByText("claimNotAllowed").waitFor();
    await shot(`${name}-reference`);
  });
}

scenario("a key has a page with its kid and its files", { at: "/#/keysets/signed" }, async (ui) => {
  const { page, dialog, click, see, row, confirm } = ui;
  const download = async (name, within) => {
    const [file] = await Promise.all([page.waitForEvent("download"), click(name, within)]);
    return readFileSync(await file.path(), "utf8");
  };
  const key = await call("GET", "keysets/signed/getActiveKey");
  await row("Active").getByRole("link").click();
  await see("A key of signed");
  await see(key.kid);
  await page.getByText(SUBJECT, { exact: true }).first().waitFor();
  assert.equal(await page.locator("main b").count(), 0);

  const pem = await download("Download certificate");
  const publicKey = new X509Certificate(pem).publicKey;
  assert.equal(publicKey.export({ format: "jwk" }).x, key.x);
  assert.equal(await download("Download public key"), publicKey.export({ type: "spki", format: "pem" }));
  await click("Make a request");
  assert.match(await download("Download", dialog), /^-----BEGIN CERTIFICATE REQUEST/);
  await click("Replace");
  await dialog.getByLabel("File").setInputFiles({ name: "a.pem", mimeType: "text/plain", buffer: Buffer.from(pem) });
  await confirm("Attach", "is attached");
});

scenario("a new access key is shown at once, and on its keyset's page", { at: "/#/access-keys" }, async (ui) => {
  const { page, click, type, see, row, confirm } = ui;
  await click("New access key");
  await type("Keyset", "tenant-250");
  await type("Name", "billing");
  await click("Create");
  await confirm("Go on", "is created");
  const { key } = await call("GET", "keysets/tenant-250/access-keys/billing");
  assert.ok((await page.getByText(key).boundingBox()).y < 400);
  assert.match(await page.getByRole("button", { name: "Copy" }).first().getAttribute("aria-label"), /new value/);
  await page.getByRole("searchbox").fill("tenant-250");
  await see("2 of 2");
  await page.evaluate(() => (location.hash = "#/keysets/tenant-250"));
  await see("Timeline");
  await row("billing").waitFor();
});

scenario("a page follows a rotation by itself", { at: "/#/keysets/tenant-100" }, async ({ see, row }) => {
  await see("Timeline");
  const { kid } = await post("keysets/tenant-100/rotate");
  await row(kid).getByText("Active", { exact: true }).waitFor();
});

scenario("a keyset offers only what works on it", {}, async ({ page, dialog, click, type, see, confirm, shot }) => {
  const offered = (name) => page.getByRole("button", { name, exact: true }).count();
  await click("New keyset");
  await type("Name", "fresh");
  await confirm("Create", "is created");
  await see("It has no keys yet");
  assert.deepEqual([await page.locator(".notice.bad").count(), await offered("Sign")], [0, 0]);
  await shot("first-steps");
  await click("Set up rotation");
  await dialog.getByLabel("Key type").selectOption("HS256");
  await confirm("Save", "Saved");
  assert.deepEqual([await page.getByText("JWKS URL").count(), await offered("Sign")], [0, 1]);

  await click("Settings");
  await type("Also publish", "signed");
  await confirm("Save", "Saved");
  await see("JWKS URL");

  await page.evaluate(() => (location.hash = "#/keysets/zz-far"));
  await page.getByRole("heading", { name: "zz-far" }).waitFor();
  await click("Add key");
  assert.ok(await dialog.getByLabel("Upload").isChecked());
});

test("the root leads to the console, which can stay signed in for the tab", async () => {
  const page = await browser.newPage();
  const signIn = page.getByLabel("Access key", { exact: true });
  await page.goto(url);
  await signIn.fill(MASTER_KEY);
  await look(page, "first-page");
  await page.getByLabel("Stay signed in").check();
  await page.keyboard.press("Enter");
  await page.getByText("Signed in as master").waitFor();
  await page.reload();
  await page.getByRole("button", { name: "Sign out" }).click();
  await signIn.waitFor();
  assert.equal(await page.evaluate(() => sessionStorage.length + localStorage.length), 0);
  await page.close();
});
