// Signing in to the console and the command line, with Chromium, at a real oidc-provider.

import assert from "node:assert/strict";
import { spawn } from "node:child_process";
import { generateKeyPairSync } from "node:crypto";
import { once } from "node:events";
import { readdirSync, statSync } from "node:fs";
import { join } from "node:path";
import { createInterface } from "node:readline";
import { text } from "node:stream/consumers";
import { after, test } from "node:test";
import Provider from "oidc-provider";
import { browser, look } from "./browser.js";
import { BINARY, freePort, scratchDir, startService } from "./service.js";

const issuer = `http://127.0.0.1:${await freePort()}`;
const loginPort = await freePort();
const { url, call, post } = await startService(["--sso-issuer", issuer, "--sso-client-id", "keys"]);

const signingKey = generateKeyPairSync("rsa", { modulusLength: 2048 }).privateKey.export({ format: "jwk" });
const provider = new Provider(issuer, {
  clients: [
    {
      client_id: "keys",
      redirect_uris: [`${url}/`, `http://127.0.0.1:${loginPort}/`],
      token_endpoint_auth_method: "none",
    },
  ],
  jwks: { keys: [signingKey] },
  claims: { email: ["email"], profile: ["groups"] },
  conformIdTokenClaims: false,
  findAccount: (_, sub) => ({
    accountId: sub,
    claims: () => ({ sub, email: `${sub}@example.com`, groups: [sub === "eve" ? "other" : "shop"] }),
  }),
  ttl: { IdToken: (_, token) => (token.available.sub === "brief" ? 8 : 3600) },
});
const server = provider.listen(new URL(issuer).port, "127.0.0.1");
after(() => server.close().closeAllConnections());
await once(server, "listening");
await call("PUT", "trust-rules/shop", { issuer, audience: "keys", match: { groups: "shop" }, role: "Owner:shop-*" });
await post("keysets", { id: "shop-a" });

/** `spoil` names a parameter that is changed on the way to the issuer. */
async function newPage(spoil) {
  const page = await browser.newPage();
  // The issuer's sample pages name a font on another host.
  await page.route(
    (target) => target.hostname !== "127.0.0.1",
    (route) => route.abort(),
  );
  if (spoil) {
    await page.route(`${issuer}/auth?*`, (route) => {
      const link = new URL(route.request().url());
      link.searchParams.set(spoil, "of-another-sign-in");
      route.continue({ url: link.href });
    });
  }
  return page;
}

async function atTheIssuer(page, person) {
  if (!person) return page.getByRole("link", { name: "Cancel" }).click();
  await page.locator("[name=login]").fill(person);
  await page.locator("[name=password]").fill("any");
  await page.getByRole("button", { name: "Sign-in" }).click();
  await page.getByRole("button", { name: "Continue" }).click();
}

async function inTheConsole(person, spoil) {
  const page = await newPage(spoil);
  await page.goto(`${url}/console/#/keysets/shop-a`);
  await page.getByRole("button", { name: "single sign-on" }).click();
  await atTheIssuer(page, person);
  return page;
}

function commandLine() {
  const env = { POLICY_KEYS_URL: url, XDG_CONFIG_HOME: scratchDir() };
  const start = (line, more) =>
    spawn(BINARY, line.split(" "), { env: { ...env, ...more }, stdio: ["ignore", "pipe", "pipe"] });
  const finish = async (child, out = text(child.stdout)) => {
    const [stdout, stderr, [code]] = await Promise.all([out, text(child.stderr), once(child, "exit")]);
    return { code, stdout, stderr };
  };
  return {
    directory: join(env.XDG_CONFIG_HOME, "policy-keys"),
    run: (line, more) => finish(start(line, more)),
    async logIn(person, spoil) {
      const child = start(`login --no-browser --port ${loginPort}`);
      const ended = finish(child, "");
      const [link] = await once(createInterface(child.stdout), "line");
      const page = await newPage(spoil);
      await page.goto(link);
      await atTheIssuer(page, person);
      await page.getByText("back to the terminal").waitFor();
      await page.close();
      return ended;
    },
  };
}

test("a person signs in to the console, and the audit trail names them", async () => {
  const page = await inTheConsole("ada");
  await page.getByText("Signed in as ada@example.com").waitFor();
  assert.equal(page.url(), `${url}/console/#/keysets/shop-a`);
  assert.equal(await page.evaluate(() => sessionStorage.length + localStorage.length), 0);
  await page.getByRole("button", { name: "Set up rotation" }).click();
  await page.getByRole("button", { name: "Save" }).click();
  await page.getByText("Saved").waitFor();
  const [event] = (await call("GET", "audit?action=keyset.update")).value;
  assert.deepEqual([event.actor, event.actorName], ["rule:shop/ada", "ada@example.com"]);

  await page.reload();
  await page.getByRole("button", { name: "single sign-on" }).waitFor();
  await look(page, "sign-in-with-sso");
  const policy = (await fetch(`${url}/console/`)).headers.get("content-security-policy");
  assert.equal(policy.match(/connect-src [^;]*/)[0], `connect-src 'self' ${issuer}`);
  await page.close();
});

test("login keeps a token for this service alone, until logout", async () => {
  const { directory, run, logIn } = commandLine();
  const { code, stderr } = await logIn("ada");
  assert.ok(code === 0 && stderr.includes(issuer) && stderr.includes("Client id: keys"), stderr);
  assert.deepEqual(
    readdirSync(directory).map((name) => statSync(join(directory, name)).mode & 0o777),
    [0o600],
  );
  assert.equal(JSON.parse((await run("whoami --json")).stdout).actorName, "ada@example.com");
  assert.match((await run("whoami", { POLICY_KEYS_API_KEY: "wrong" })).stderr, /wrong/);
  assert.match((await run(`whoami --url ${url}/other`)).stderr, /set POLICY_KEYS_API_KEY/);
  assert.equal((await run("logout")).code, 0);
  assert.deepEqual([(await run("whoami")).code, readdirSync(directory)], [1, []]);
});

for (const [fault, person, spoil, message] of [
  ["a wrong state", "ada", "state", /wrong '?state/],
  ["a wrong nonce", "ada", "nonce", /wrong '?nonce/],
  ["a refusal at the issuer", null, null, /issuer refused the sign-in: access_denied/],
  ["a token that gets no role", "eve", null, /gives you no role/],
]) {
  test(`${fault} gets a clear message, and signs nobody in`, async () => {
    const page = await inTheConsole(person, spoil);
    await page.getByRole("alert").getByText(message).waitFor();
    assert.ok(!page.url().includes("?") && !(await page.getByText("Signed in as").isVisible()));
    await page.close();

    const { run, logIn } = commandLine();
    const { code, stderr } = await logIn(person, spoil);
    assert.match(stderr, message);
    assert.deepEqual([code, (await run("whoami")).code], [1, 1]);
  });
}

test("an expired sign-in gets a clear message", async () => {
  const { run, logIn } = commandLine();
  assert.equal((await logIn("brief")).code, 0);
  const page = await inTheConsole("brief");
  await page.getByText("Signed in as brief").waitFor();
  await page.getByText("Your sign-in has expired").waitFor();
  await page.close();
  assert.match((await run("keyset list")).stderr, /sign-in has expired; run `policy-keys login`/);
});
