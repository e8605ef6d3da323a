// The console with a provider, which is SoftHSM.

import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { scenariosAt } from "./browser.js";
import { scratchDir, startService } from "./service.js";

const MODULE = "/usr/lib/softhsm/libsofthsm2.so";
const dir = scratchDir();
const variables = { SOFTHSM2_CONF: join(dir, "softhsm2.conf") };
const tool = (program, line) => execFileSync(program, line.split(" "), { env: { ...process.env, ...variables } });

writeFileSync(variables.SOFTHSM2_CONF, `directories.tokendir = ${dir}`);
writeFileSync(join(dir, "pin"), "123456");
tool("softhsm2-util", "--init-token --free --label signing --so-pin 654321 --pin 123456");
tool("pkcs11-tool", `--module ${MODULE} --pin 123456 --keypairgen --key-type EC:prime256v1 --label legacy --id 01`);
const providers = `[hsm]\ntype = "pkcs11"\nmodule = "${MODULE}"\ntoken = "signing"\npin_file = "pin"`;
writeFileSync(join(dir, "providers.toml"), providers);
const { url, call, post } = await startService(["--providers", join(dir, "providers.toml")], variables);

scenariosAt(url)("a keyset makes its keys in a provider, and adopts one", {}, async (ui) => {
  const { dialog, click, type, see, row, confirm, shot } = ui;
  await click("New keyset");
  await type("Name", "held");
  await dialog.getByLabel("Rotate automatically").check();
  await dialog.getByLabel("Key type").selectOption("ES256");
  await dialog.getByLabel("New keys are made in").selectOption("hsm");
  await shot("provider-new-keyset");
  await confirm("Create", "is created");
  await row("Active").getByText("generated in hsm").waitFor();

  await click("Add key");
  await dialog.getByLabel("Adopt").check();
  await type("Reference", "legacy");
  await type("Not before (Europe/Berlin)", "2090-01-01T01:00");
  await confirm("Add key", "is in the keyset");
  await row("uploaded in hsm").getByRole("link").click();
  await see("Reference in its provider");
  await shot("provider-key");
  assert.ok((await call("GET", "keysets/held")).keys.every((key) => key.provider === "hsm"));
});

await post("keysets", { id: "lost", provider: "hsm" });
const lost = await post("keysets/lost/generateKey", { use: "sig", alg: "ES256", nbf: 1000 });
scenariosAt(url)(
  "a key that its provider has lost is not shown as signing, and can be disabled",
  { at: "/#/keysets/lost" },
  async (ui) => {
    const { page, click, see, row, confirm, shot } = ui;
    await see("Healthy");
    tool("pkcs11-tool", `--module ${MODULE} --pin 123456 --delete-object --type privkey --label ${lost.reference}`);
    await assert.rejects(post("keysets/lost/sign", { claims: {} }));
    await row(lost.kid).getByText("Cannot sign").waitFor();
    assert.equal(await page.getByRole("img", { name: /^Signing/ }).count(), 0);
    await shot("provider-outage");
    await click("Disable", row(lost.kid));
    await confirm("Disable", "is disabled");
  },
);
