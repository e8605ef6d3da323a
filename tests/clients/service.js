// Starts the real binary on loopback for one test file.

import { spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, rmSync } from "node:fs";
import { createServer } from "node:net";
import { tmpdir } from "node:os";
import { join, resolve } from "node:path";
import { createInterface } from "node:readline";
import { after } from "node:test";

export const ROOT = resolve(import.meta.dirname, "../..");
// The variable names another build, to see that a new test fails on it.
export const BINARY = process.env.POLICY_KEYS_TEST_BINARY ?? join(ROOT, "target/debug/policy-keys");
export const MASTER_KEY = "master-key-for-tests-0123456789abcdef";
export const PASSWORD = "open sesame";

export const fixture = (name) => join(ROOT, "tests/fixtures/keys", name);

export function scratchDir() {
  const dir = mkdtempSync(join(tmpdir(), "policy-keys-"));
  process.on("exit", () => rmSync(dir, { recursive: true, force: true }));
  return dir;
}

export async function freePort() {
  const listener = createServer().listen(0, "127.0.0.1");
  await once(listener, "listening");
  const { port } = listener.address();
  await once(listener.close(), "close");
  return port;
}

export async function startService(flags = [], variables = {}) {
  const env = { POLICY_KEYS_MASTER_KEY: MASTER_KEY, ...variables };
  const child = spawn(BINARY, ["--listen", "127.0.0.1:0", "--data-dir", scratchDir(), ...flags], { env });
  const exited = once(child, "exit");
  after(() => child.kill("SIGKILL") && exited);
  const url = await new Promise((resolve, reject) => {
    createInterface(child.stderr).on("line", (line) => {
      if (line.startsWith("error")) reject(new Error(line));
      if (line.includes('"listening"')) resolve(JSON.parse(line).url);
    });
  });

  async function call(method, path, body) {
    const init = { method, headers: { "api-key": MASTER_KEY }, body: JSON.stringify(body) };
    const response = await fetch(`${url}/v1/${path}`, init);
    const text = await response.text();
    if (!response.ok) throw new Error(text);
    return text && JSON.parse(text);
  }
  return { url, call, post: (path, body) => call("POST", path, body) };
}
