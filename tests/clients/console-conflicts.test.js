// The console makes the change that was asked for, once, and undoes nobody else's.

import assert from "node:assert/strict";
import { openConsole, scenariosAt } from "./browser.js";
import { MASTER_KEY, startService } from "./service.js";

const DAY = 86400;
const { url, call, post } = await startService();
const rotation = { everySeconds: 90 * DAY, alg: "ES256" };
const jwks = await call("GET", "../.well-known/jwks.json");
const RULE = { issuer: "https://cluster.example", audience: "keys", match: { sub: ["a"] }, role: "Reader", jwks };

/** Each has a keyset of its own, which its page is opened at. */
let keysets = 0;
function scenario(name, settings, steps) {
  const id = `k${++keysets}`;
  scenariosAt(url)(name, { refusals: "any" }, async (ui) => {
    await post("keysets", { id, ...settings });
    await ui.see("Sign out");
    await ui.go(`keysets/${id}`);
    await ui.page.getByRole("heading", { name: id }).waitFor();
    await steps({ ...ui, id, stored: () => call("GET", `keysets/${id}`) });
  });
}

/** Holds the next request that fits, until `release` is called. That ends when the page has had its response. */
async function hold(page, fits) {
  let arrived;
  const route = new Promise((resolve) => (arrived = resolve));
  await page.route(fits, arrived, { times: 1 });
  return {
    arrival: route,
    async release() {
      await (await route).continue();
      await (await (await route).request().response()).finished();
      // Whatever the response sets off is sent before this is.
      await page.evaluate(() => fetch("../healthz").then(() => fetch("../healthz")));
    },
  };
}

/** The next change reaches the service, and its response does not come back. */
async function loseNextResponse(page) {
  let isLost = false;
  await page.route(`${url}/v1/**`, async (route) => {
    if (isLost || route.request().method() === "GET" || route.request().url().includes("dryRun"))
      return route.continue();
    isLost = true;
    await route.fetch();
    await route.abort();
  });
}

scenario("two admins save settings, and neither undoes the other", { rotation }, async (b) => {
  const a = await openConsole(url, { at: `/#/keysets/${b.id}` });
  await b.click("Settings");
  await b.dialog.getByLabel("Add a token id").check();
  await a.click("Settings");
  await a.type("Certificate subject", "CN=by-a");
  await a.confirm("Save", "Saved");
  await a.page.close();

  await b.click("Save", b.dialog);
  await b.dialog.getByText("CN=by-a").waitFor();
  assert.ok((await b.dialog.getByLabel("Add a token id").isChecked()) && !(await b.stored()).addJti);
  await b.shot("conflict");
  await b.confirm("Go on", "Saved");
  const { addJti, certificate } = await b.stored();
  assert.deepEqual([addJti, certificate.subject], [true, "CN=by-a"]);
});

scenario(
  "a new expiry leaves limits as they are now, large numbers too",
  {},
  async ({ id, page, dialog, click, type, row, confirm }) => {
    const [key] = (await call("GET", `access-keys?keyset=${id}`)).value;
    const send = (method, body) =>
      fetch(`${url}/v1/access-keys/${key.id}`, { method, body, headers: { "api-key": MASTER_KEY } });
    await send("PATCH", '{"limits": {"claims": {"n": {"value": 1234567890123456789}}}}');
    await click("Edit", row("default"));
    await click("In 90 days");
    await confirm("Save", "is saved");
    const saved = await (await send("GET")).text();
    assert.match(saved, /1234567890123456789/);
    assert.ok(Math.abs(JSON.parse(saved).exp - Date.now() / 1000 - 90 * DAY) < 3600);

    await click("Edit", row("default"));
    await type(
      "Limits",
      (await page.getByLabel("Limits", { exact: true }).inputValue()).replace("{", '{"perSecond": 1,'),
    );
    await call("PATCH", `access-keys/${key.id}`, { exp: null });
    await click("Save", dialog);
    await dialog.getByText("has changed since").waitFor();
    await confirm("Go on", "is saved");
    assert.match(await (await send("GET")).text(), /^(?!.*"exp").*1234567890123456789.*perSecond/);
  },
);

scenario("a rule is neither brought back nor overwritten", {}, async ({ dialog, go, click, type, row, confirm }) => {
  await call("PUT", "trust-rules/shared", RULE);
  await go("trust-rules");
  await click("Edit", row("shared"));
  await type("Audience", "mine");
  await call("PUT", "trust-rules/shared", { ...RULE, match: { sub: ["theirs"] } });
  await click("Save", dialog);
  await confirm("Go on", "is saved");
  const { audience, match } = await call("GET", "trust-rules/shared");
  assert.deepEqual([audience, match.sub], ["mine", ["theirs"]]);

  await click("Edit", row("shared"));
  await type("Audience", "typed");
  await call("DELETE", "trust-rules/shared");
  await click("Save", dialog);
  await dialog.getByText("has been deleted").waitFor();
  assert.equal(await dialog.getByLabel("Audience").inputValue(), "typed");
  await click("Cancel", dialog);

  await click("New trust rule");
  await call("PUT", "trust-rules/taken", RULE);
  for (const [label, text] of Object.entries({ Name: "taken", Issuer: "http://127.0.0.1:1", Match: '{"sub": "b"}' }))
    await type(label, text);
  await dialog.getByLabel("Role").selectOption("Reader");
  await click("Save", dialog);
  await dialog.getByText("of that name exists").waitFor();
  assert.deepEqual(
    (await call("GET", "trust-rules")).value.map(({ issuer }) => issuer),
    [RULE.issuer],
  );
});

scenario(
  "deleting for good erases only the keyset that was shown",
  { rotation },
  async ({ id, dialog, go, click, type }) => {
    await call("DELETE", `keysets/${id}`);
    await go(`keysets/${id}.bak`);
    await click("Delete for good");
    await type("Type its name to confirm", `${id}.bak`);
    await post("keysets", { id, rotation });
    await call("DELETE", `keysets/${id}`);
    for (let tries = 0; tries < 2; tries++) {
      await click("Delete", dialog);
      await dialog.getByText("has other keys").waitFor();
    }
    assert.equal((await call("GET", `keysets?search=${id}.`)).value.length, 2);
  },
);

scenario(
  "Cancel during the dry run changes nothing",
  { rotation },
  async ({ id, page, dialog, click, type, stored }) => {
    const before = await stored();
    const isDryRun = (target) => target.searchParams.has("dryRun");
    await click("Settings");
    await dialog.getByLabel("Add a token id").check();
    let dryRun = await hold(page, isDryRun);
    await click("Save", dialog);
    await dryRun.arrival;
    await click("Cancel", dialog);
    await dryRun.release();

    await click("Delete");
    await dialog.getByText("stop verifying").waitFor();
    await type("Type its name to confirm", id);
    dryRun = await hold(page, isDryRun);
    await click("Delete", dialog);
    await dryRun.arrival;
    await page.keyboard.press("Escape");
    await dryRun.release();
    assert.deepEqual(await stored(), before);
  },
);

scenario("a second click on Save agrees to nothing", { rotation }, async ({ page, dialog, click, type, stored }) => {
  const before = await stored();
  await click("Settings");
  await type("Issuer", "https://other.example");
  const save = dialog.locator("[type=submit]");
  await save.click();
  await dialog.getByText("The issuer changes").waitFor();
  await save.click({ force: true });
  await dialog
    .getByRole("button", { name: "Go on" })
    .evaluate((it) => it.dispatchEvent(new MouseEvent("click", { detail: 2 })));
  await page.evaluate(() => fetch("../v1/sso").then(() => fetch("../v1/sso")));
  assert.ok(await dialog.getByRole("button", { name: "Go on" }).isEnabled());
  assert.deepEqual(await stored(), before);
});

scenario(
  "trying again after a lost response adds no second key",
  { rotation },
  async ({ page, dialog, click, type, stored }) => {
    await loseNextResponse(page);
    await click("Add key");
    await type("Not before (Europe/Berlin)", "2090-01-01T01:00");
    await click("Add key", dialog);
    await dialog.getByRole("alert").waitFor();
    await click("Add key", dialog);
    await dialog.getByText("may have done this already").waitFor();
    assert.equal((await stored()).keys.length, 3);
    await click("Cancel", dialog);

    await loseNextResponse(page);
    await click("New access key");
    await dialog.getByLabel("Kind").selectOption("query");
    await type("Name", "once");
    await click("Create", dialog);
    await dialog.getByText("may have been made").waitFor();
    await click("Create", dialog);
    await dialog.getByText("earlier attempt made it").waitFor();
    assert.equal((await call("GET", "access-keys?kind=query")).value.filter(({ name }) => name === "once").length, 1);
  },
);

scenario(
  "the rotation policy opens as it is, and says what a change leaves",
  {},
  async ({ id, dialog, click, see, confirm, stored }) => {
    await post(`keysets/${id}/uploadSecret`, { use: "sig", k: "the secret that a partner has a copy of" });
    await see("manual");
    await click("Rotation policy");
    await confirm("Save", "Nothing was changed");
    assert.equal((await stored()).keys.length, 1);

    for (const [isOn, consequence] of [
      [true, "a partner who has a copy"],
      [false, "stays scheduled"],
    ]) {
      await click("Rotation policy");
      await dialog.getByLabel("Rotate automatically").setChecked(isOn);
      await click("Save", dialog);
      await dialog.getByText(consequence).waitFor();
      await click("Go on", dialog);
      await dialog.waitFor({ state: "detached" });
    }
  },
);

scenario("a key's size shows, and its successor is offered the same", {}, async ({ id, dialog, click, see }) => {
  await post(`keysets/${id}/generateKey`, { use: "sig", alg: "RS256", size: 3072, nbf: 1000 });
  await see("RS256, 3072 bits");
  await click("Add key");
  assert.equal(await dialog.getByLabel("Key type").inputValue(), "RS256 3072");
});

scenario(
  "fallbacks are called that, and a takeover or a change of dates is announced",
  {},
  async ({ id, dialog, click, type, see, row, confirm }) => {
    await post(`keysets/${id}/generateKey`, { use: "sig", alg: "HS256", kid: "first" });
    await row("first").getByText("Fallback", { exact: true }).waitFor();
    await click("Add key");
    await dialog.getByText("takes its place at once").waitFor();
    await click("Add key", dialog);
    await dialog.getByRole("button", { name: "Go on" }).waitFor();
    await click("Cancel", dialog);

    await post(`keysets/${id}/generateKey`, { use: "sig", alg: "HS256", kid: "retired", nbf: 1000 });
    await post(`keysets/${id}/generateKey`, { use: "sig", alg: "HS256", kid: "current", nbf: 2000 });
    await call("PATCH", `keysets/${id}/keys/retired`, { exp: 3000 });
    await see("1970-01-01 01:50");
    await click("Add key");
    await type("Key id (optional)", "spare");
    await confirm("Add key", "becomes active only if no dated key is");
    await click("Activate", row("retired"));
    await dialog.getByText("Expires: 1970-01-01 01:50:00 → not set").waitFor();
  },
);

scenario(
  "limits have a form, and a key without any is asked about",
  { rotation },
  async ({ id, dialog, click, type, see, confirm, shot }) => {
    await click("New access key");
    await type("Name", "monitor");
    await click("Create", dialog);
    await dialog.getByText("It has no limits").waitFor();
    for (const [label, text] of Object.entries({
      "Value of sub": "monitor",
      "Value of scope": "read write",
      "Tokens last at most": "5",
      "Tokens a second": "10",
    })) {
      await type(label, text);
    }
    await shot("limits-form");
    await confirm("Create", "is created");
    await see(`${url}/v1/keysets/${id}/token`);
    await shot("how-to-use");
    assert.deepEqual((await call("GET", `keysets/${id}/access-keys/monitor`)).limits, {
      claims: { sub: { value: "monitor" }, scope: { oneOf: ["read", "write"] } },
      maxLifetimeSeconds: 300,
      perSecond: 10,
    });
  },
);

scenario("going on keeps what another admin changed in the same limits", {}, async (ui) => {
  const limits = { claims: { sub: { oneOf: ["a", "admin"] } } };
  const { id } = await post("access-keys", { kind: "keyset", keyset: ui.id, name: "shared", limits });
  await ui.click("Edit", ui.row("shared"));
  await ui.type("Tokens a second", "5");
  await call("PATCH", `access-keys/${id}`, { limits: { claims: { sub: { oneOf: ["a"] } } } });
  await ui.click("Save", ui.dialog);
  await ui.confirm("Go on", "is saved");
  const stored = await call("GET", `access-keys/${id}`);
  assert.deepEqual(stored.limits, { claims: { sub: { oneOf: ["a"] } }, perSecond: 5 });
});

scenario("going on keeps what another admin changed in the same policy", { rotation }, async (ui) => {
  await ui.click("Rotation policy");
  await ui.type("New key every", "30");
  await call("PATCH", `keysets/${ui.id}`, { rotation: { ...rotation, alg: "ES384" } });
  await ui.click("Save", ui.dialog);
  await ui.confirm("Go on", "Saved");
  const { alg, everySeconds } = (await ui.stored()).rotation;
  assert.deepEqual([alg, everySeconds], ["ES384", 30 * DAY]);
});

scenario("a dialog that loads slowly does not open over another page", {}, async ({ id, page, dialog, click, go }) => {
  const loading = await hold(page, `${url}/v1/keysets/${id}`);
  await click("Settings");
  await loading.arrival;
  await go("keysets/default");
  await page.getByRole("heading", { name: "default" }).waitFor();
  await loading.release();
  assert.equal(await dialog.count(), 0);
});

scenario("limits that allow all, nothing, or a literal star are asked about", {}, async ({ dialog, click, type }) => {
  const isAsked = async (question) => {
    await click("Create", dialog);
    await dialog.getByText(question).waitFor();
  };
  await click("New access key");
  await type("Name", "doubtful");
  await type("Tokens a second", "5");
  await isAsked("No claim is allowed");
  await dialog.getByLabel("Allow other claims").check();
  await isAsked("can sign any claims");
  await type("Value of sub", "shop-*");
  await isAsked("gets exactly “shop-*”");
});

scenario("a retry takes nobody else's key for its own, and finds its deletion done", {}, async (ui) => {
  const { page, dialog, click, type } = ui;
  await click("New access key");
  await type("Name", "default");
  await type("Value of sub", "a");
  await page.route(`${url}/v1/access-keys`, (route) => route.abort(), { times: 1 });
  await click("Create", dialog);
  await dialog.getByText("No response came").waitFor();
  await click("Create", dialog);
  await dialog.getByText("already").waitFor();
  await click("Cancel", dialog);

  await click("Delete", ui.row("Signs anything"));
  await loseNextResponse(page);
  await click("Delete", dialog);
  await dialog.getByText("No response came").waitFor();
  await ui.confirm("Delete", "is deleted");
});

scenario("a key that no URL can name is not called disabled", {}, async ({ id, click, see, row }) => {
  await post(`keysets/${id}/generateKey`, { use: "sig", alg: "HS256", kid: ".." });
  await click("Disable", row("HS256"));
  await see("use policy-keys key revoke");
});
