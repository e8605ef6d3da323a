import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { join } from "node:path";
import { test } from "node:test";
import { BINARY, MASTER_KEY, PASSWORD, fixture, scratchDir, startService } from "./service.js";

const run = (program, args, env) =>
  execFileSync(program, args, { env: { PATH: process.env.PATH, ...env }, encoding: "utf8", stdio: "pipe" });

function runScenario(url, ADMIN_KEY, env) {
  const settings = { BASE_URL: url, ADMIN_KEY, PFX: fixture("openssl-3des.p12"), PFX_PASSWORD: PASSWORD, ...env };
  assert.equal(run(process.execPath, [join(import.meta.dirname, "graph-scenario.js")], settings), "B2C_1A_Facebook\n");
}

test("the Graph SDK manages keysets over HTTP with an api-key", async () => {
  const { url, call } = await startService();
  runScenario(url, (await call("GET", "access-keys?kind=admin")).value[0].key);
});

test("the Graph SDK manages keysets over HTTPS with a bearer key", async () => {
  const dir = scratchDir();
  const [certificate, key] = [join(dir, "tls.crt"), join(dir, "tls.key")];
  const request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=test";
  const extensions = ["subjectAltName=IP:127.0.0.1", "basicConstraints=CA:FALSE"].flatMap((extension) => [
    "-addext",
    extension,
  ]);
  run("openssl", [...request.split(" "), ...extensions, "-out", certificate, "-keyout", key]);
  const { url } = await startService(["--tls-cert", certificate, "--tls-key", key]);
  assert.match(url, /^https:/);

  const show = ["access-key", "show", "primary", "--url", url];
  const cli = (...more) => run(BINARY, [...show, ...more], { POLICY_KEYS_API_KEY: MASTER_KEY }).trim();
  assert.throws(() => cli(), /certificate/);
  runScenario(url, cli("--ca-cert", certificate), { NODE_EXTRA_CA_CERTS: certificate });
});
