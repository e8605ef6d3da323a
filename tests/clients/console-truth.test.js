// The console shows what is so, also when that changes behind it, and offers what its caller may do.

import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { copyFileSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { browser, openConsole, scenariosAt } from "./browser.js";
import { MASTER_KEY, fixture, scratchDir, startService } from "./service.js";

const [HOUR, DAY] = [3600, 86400];
const now = () => Math.floor(Date.now() / 1000);
const { url, call, post } = await startService();
const rotation = { everySeconds: 90 * DAY, alg: "ES256" };
const generate = (id, members) => post(`keysets/${id}/generateKey`, { use: "sig", alg: "HS256", ...members });
const keyWith = async (role, name = role) => await post("access-keys", { kind: "role", name, role });
const scenario = (name, at, steps, options) =>
  scenariosAt(url)(name, { at: `/#/${at}`, refusals: "any", ...options }, steps);

for (const id of ["shop-a", "bank-a", "doomed", "tried"]) await post("keysets", { id, rotation });
await post("keysets", { id: "gaps" });
await generate("gaps", { nbf: Date.UTC(2080, 0, 1) / 1000, exp: Date.UTC(2081, 0, 1) / 1000 });
const doomedKey = await keyWith("Owner", "doomed");

scenario(
  "a page is not healthy while the service is away, or once its keyset is gone",
  "keysets/doomed",
  async ({ page, see, shot }) => {
    await see("Healthy");
    await page.route(`${url}/v1/**`, (route) => route.abort());
    await see("cannot be reached");
    assert.equal(await page.getByText(/^(Healthy|Active)$/).count(), 0);
    await shot("out-of-touch");
    await page.unroute(`${url}/v1/**`);
    await see("Healthy");
    assert.equal(await page.getByText("cannot be reached").count(), 0);
    await call("DELETE", "keysets/doomed");
    await see("There is no keyset");
    await post("keysets/doomed.bak/restore", {});
    await see("Healthy");
  },
);

scenario(
  "nobody stays signed in with a dead credential, and no secret stays on show",
  "access-keys",
  async ({ page, dialog, click, type, see, confirm }) => {
    await click("New access key");
    await dialog.getByLabel("Kind").selectOption("metrics");
    await type("Name", "left-behind");
    await confirm("Create", "This is its value");
    await call("DELETE", `access-keys/${doomedKey.id}`);
    await see("You are signed out");
    assert.ok(!(await page.getByText("Signed in as").isVisible()));
    assert.equal(await page.locator("#notices").textContent(), "");
  },
  { key: doomedKey.key },
);

scenario("the audit trail says when it is out of touch", "audit", async ({ page, see }) => {
  await see("keyset.create");
  await page.route(`${url}/v1/**`, (route) => route.abort());
  await see("This page is as it was");
});

test("the most urgent keysets come first, wherever their names are", async () => {
  const { url, post } = await startService();
  const ending = async (id, exp) => {
    await post("keysets", { id });
    await post(`keysets/${id}/generateKey`, { use: "sig", alg: "HS256", nbf: 1000, exp });
  };
  for (let number = 100; number < 160; number++) await ending(`a-${number}`, now() + 20 * DAY);
  await ending("z-two-hours", now() + 2 * HOUR);
  const { page, see } = await openConsole(url);
  await see("Needs attention (61)");
  await post("keysets", { id: "z-short" });
  await post("keysets/z-short/uploadSecret", { use: "sig", k: "short" });
  await see("Needs attention (62)");
  assert.deepEqual((await page.locator("a.name").allTextContents()).slice(0, 3), ["z-short", "z-two-hours", "a-100"]);
  await page.close();
});

scenario("the gap that is named is the one ahead", "keysets/gaps", ({ see }) => see("Signing stops on 2081-01-01"));

scenario(
  "dates that rotation puts back are not called changed",
  "keysets/bank-a",
  async ({ click, type, row, dialog, page }) => {
    const { kid } = await call("GET", "keysets/bank-a/getActiveKey");
    // The upcoming key has to start by then.
    await call("PATCH", `keysets/bank-a/keys/${kid}`, { exp: now() + 30 * DAY });
    await click("Dates", row("Next"));
    await type("Not before (Europe/Berlin)", "2080-01-01T00:00");
    await click("Save", dialog);
    await page.locator("#notices").getByText("The rotation policy sets this key's dates").waitFor();
  },
);

scenario("the timeline draws no turn in the past", "keysets", async ({ page, go, see }) => {
  await post("keysets", { id: "past" });
  await generate("past", { nbf: 1000 });
  const { kid } = await generate("past", { nbf: 2000 });
  await call("PATCH", `keysets/past/keys/${kid}`, { status: "disabled" });
  // Only a later look can tell when the key was added from now.
  const added = now();
  await page.waitForFunction((added) => Date.now() / 1000 > added + 1, added);
  await go("keysets/past");
  await see("Timeline");
  const left = (locator) => locator.first().evaluate((it) => it.style.left);
  assert.equal(await left(page.getByRole("img", { name: /^Signing/ })), await left(page.locator(".line.now")));
});

scenario(
  "the token panel says all that inspect does, of the token that is there",
  "keysets/tried",
  async ({ page, click, type, see, shot }) => {
    const tokenOf = async (id, claims = {}) => (await post(`keysets/${id}/sign`, { claims })).token;
    const good = await tokenOf("tried", { aud: "orders" });
    const cases = [
      [`"Bearer ${good.slice(0, 50)}\n${good.slice(50)}"`, "Valid, signed by"],
      [await tokenOf("tried", { exp: now() - 1 }), "only by the leeway"],
      [await tokenOf("tried", { exp: 86400 }), "it expired at 1970-01-02 01:00:00"],
      [await tokenOf("shop-a"), "its key is in the keyset shop-a"],
      [good.slice(0, 60), "may have been cut short"],
    ];
    for (const [token, verdict] of cases) {
      await type("Token", token);
      assert.equal(await page.getByText(/valid|leeway/i).count(), 0);
      await click("Verify");
      await see(verdict);
    }
    await type("Token", good);
    await type("Require this aud (optional)", "other");
    await click("Verify");
    await see('its aud is "orders"');
    await see('"alg":"ES256"');
    await shot("token-panel");
  },
);

scenario(
  "the audit trail fetches again, searches by part, and reads as people write",
  "audit?keyset=tried",
  async ({ page, click, type, see, row }) => {
    await click("Filter");
    await see("keyset.create");
    await call("PATCH", "keysets/tried", { maxTokenLifetimeSeconds: HOUR });
    await click("Filter");
    await row("keyset.update")
      .getByText(/\d\d:\d\d:\d\d/)
      .waitFor();
    await type("Part of who or what", "updat");
    await click("Filter");
    await row("keyset.create").waitFor({ state: "detached" });
    await page.getByText("keyset.update").click();
    await see("Longest token lifetime: 1 day → 1 hour");
    assert.ok((await page.getByLabel("From (Europe/Berlin)").boundingBox()).width > 220);
  },
);

scenario(
  "a rule shows its source, and a token can be explained",
  "keysets",
  async ({ go, click, type, see, row, shot }) => {
    const other = await startService();
    const rule = {
      issuer: `${other.url}/oidc/default`,
      audience: "keys",
      match: { sub: "job" },
      role: "Signer:shop-a",
    };
    await call("PUT", "trust-rules/working", rule);
    await call("PUT", "trust-rules/broken", { ...rule, issuer: `${other.url}/oidc/missing` });
    await see("Sign out");
    await go("trust-rules");
    await row("working").getByText("Fetched", { exact: true }).waitFor();
    await row("broken").getByText("404").waitFor();
    await type("Token", (await other.post("keysets/default/sign", { claims: { aud: "keys", sub: "other" } })).token);
    await click("Explain");
    await row("working").getByText("the claim 'sub' is 'other'").waitFor();
    await shot("explain");
  },
);

scenario("deleted keysets have a page that says when, and what they hold", "keysets", async ({ page, row }) => {
  await post("keysets", { id: "former", rotation });
  await call("DELETE", "keysets/former");
  await page.getByRole("link", { name: "Deleted", exact: true }).click();
  await row("former.bak").filter({ hasText: "by master" }).getByText("2 key pairs (ES256, P-256)").waitFor();
});

scenario(
  "a message uses the form's words, and a list offers the keysets",
  "keysets/shop-a",
  async ({ dialog, click, type }) => {
    await click("Settings");
    await type("Longest token lifetime", "99999");
    await click("Save", dialog);
    await dialog.getByRole("alert").getByText("“Longest token lifetime”").waitFor();
    await type("Also publish", "tried, ban");
    await dialog.locator('option[value="tried, bank-a"]').waitFor({ state: "attached" });
  },
);

scenario("the focus outlives a redraw", "keysets/shop-a", async ({ page, see }) => {
  await page.getByRole("button", { name: "Settings" }).focus();
  const { kid } = await post("keysets/shop-a/generateKey", { use: "sig", alg: "ES256", nbf: now() + 999 * DAY });
  await see(kid);
  assert.equal(await page.evaluate(() => document.activeElement.textContent), "Settings");
});

const MANAGING = [
  "Add key",
  "Rotate",
  "Rotation policy",
  "Settings",
  "Delete",
  "Dates",
  "Revoke",
  "Disable",
  "Activate",
  "Sign",
  "Verify",
];
const OWNING = ["New access key", "Show", "Edit", "Regenerate"];
const ALL_SECTIONS = ["Keysets", "Deleted", "Access keys", "Trust rules", "Audit", "API"];
for (const [role, buttons, sections] of [
  ["Reader", [], ["Keysets", "Deleted", "API"]],
  ["Auditor", [], ALL_SECTIONS],
  ["TrustFrameworkKeySet.ReadWrite.All", MANAGING, ["Keysets", "Deleted", "Audit", "API"]],
  ["Owner:shop-*", [...MANAGING, ...OWNING], ALL_SECTIONS],
]) {
  const { key } = await keyWith(role);
  scenario(
    `the role ${role} is offered what it may do, and is refused nothing`,
    "keysets/shop-a",
    async ({ page, go, see }) => {
      const offered = async () =>
        new Set((await page.locator("main button").allTextContents()).filter((it) => it !== "Copy"));
      await see("Timeline");
      assert.deepEqual(await offered(), new Set(buttons));
      assert.deepEqual(await page.locator("nav a:visible").allTextContents(), sections);
      for (const [section, hash] of Object.entries({
        Keysets: "keysets",
        Deleted: "deleted",
        "Access keys": "access-keys",
        "Trust rules": "trust-rules",
      })) {
        if (!sections.includes(section)) continue;
        await go(hash);
        await page.getByRole("heading", { level: 1, name: section }).waitFor();
        if (buttons.length === 0)
          assert.deepEqual(
            [...(await offered())].filter((it) => it !== "Explain"),
            [],
          );
      }
    },
    { key, refusals: 0 },
  );
}

scenario("a signer is told why the console is not for it", "keysets", ({ see }) => see("needs the role Reader"), {
  key: (await keyWith("Signer")).key,
});

test("the reference's examples work as they are copied, and spare the keyset default", async () => {
  const page = await browser.newPage();
  const cwd = scratchDir();
  copyFileSync(fixture("chain.p12"), join(cwd, "signing.pfx"));
  await page.goto(`${url}/console/reference.html`);
  for (const operation of ["createKeyset", "uploadPkcs12"]) {
    const command = await page.locator(`#${operation} pre`).textContent();
    const output = execFileSync("sh", ["-c", command], {
      cwd,
      env: { ...process.env, URL: url, KEY: MASTER_KEY },
      stdio: "pipe",
    });
    assert.equal(JSON.parse(output).error, undefined);
  }
  assert.doesNotMatch((await page.locator("pre").allTextContents()).join(), /default|…/);
  await page.close();
});
