#!/usr/bin/env python3
"""Runs an earlier commit beside the working tree on one PostgreSQL, through an upgrade and a rollback.

    tests/upgrade.py COMMIT

Needs PostgreSQL's programs. It builds both, starts a throw-away cluster on loopback, and exits with 0 if all holds.
"""

import itertools
import json
import os
import socket
import subprocess
import sys
import tempfile
import time
import urllib.error
import urllib.request
from base64 import b64encode
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
FIXTURES = ROOT / "tests/fixtures"
MASTER_KEY = "master-key-for-tests-0123456789abcdef"
OPENER = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def build(commit):
    """The earlier binary, and the working tree's."""
    source = ROOT / "target/upgrade" / commit
    if not source.exists():
        files = subprocess.check_output(["git", "archive", commit], cwd=ROOT)
        source.mkdir(parents=True)
        subprocess.run(["tar", "-x"], input=files, cwd=source, check=True)
        # Or cargo would take it for a stray member of the workspace around it.
        manifest = source / "Cargo.toml"
        if "[workspace]" not in manifest.read_text():
            manifest.write_text(manifest.read_text() + "\n[workspace]\n")
    # Each has its own binary, and they share the dependencies that are the same.
    env = os.environ | {"CARGO_BUILD_BUILD_DIR": str(ROOT / "target")}
    for tree in (source, ROOT):
        subprocess.run(["cargo", "build", "--locked", "--target-dir", "target"], cwd=tree, env=env, check=True)
    return [tree / "target/debug/policy-keys" for tree in (source, ROOT)]


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


def wait_for(what, condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline, f"gave up waiting until {what}"
        time.sleep(0.05)


class Database:
    def __init__(self, server, name):
        subprocess.run(["psql", "-q", f"{server}/postgres", "-c", f"CREATE DATABASE {name}"], check=True)
        self.env = {
            "POLICY_KEYS_DATABASE_URL": f"{server}/{name}",
            "POLICY_KEYS_SEALING_KEY": bytes(range(32)).hex(),
            "POLICY_KEYS_MASTER_KEY": MASTER_KEY,
            "POLICY_KEYS_PUBLIC_URL": "https://keys.example",
        }

    def run(self, binary, *arguments):
        subprocess.run([binary, *arguments], env=self.env, check=True, stdout=subprocess.DEVNULL)


class Replica:
    def __init__(self, binary, database):
        self.address = f"127.0.0.1:{free_port()}"
        self.log = tempfile.TemporaryFile("w+")
        self.process = subprocess.Popen([binary, "--listen", self.address], env=database.env, stderr=self.log)

    def __enter__(self):
        def is_ready():
            if self.process.poll() is not None:
                self.log.seek(0)
                sys.exit(f"{self.process.args[0]} did not start: {self.log.read()}")
            try:
                return self.call("GET", "/readyz")[0] == 200
            except OSError:
                return False

        wait_for("a replica is ready", is_ready)
        return self

    def __exit__(self, *_):
        self.process.terminate()
        self.process.wait()

    def call(self, method, path, body=None, key=MASTER_KEY):
        data = None if body is None else json.dumps(body).encode()
        url = f"http://{self.address}{'' if path.startswith('/') else '/v1/keysets/'}{path}"
        headers = {"Authorization": f"Bearer {key}"} if "." in key else {"api-key": key}
        try:
            with OPENER.open(urllib.request.Request(url, data, headers, method=method), timeout=60) as answer:
                return answer.status, json.loads(answer.read() or "null")
        except urllib.error.HTTPError as error:
            return error.code, json.loads(error.read())

    def ok(self, method, path, body=None):
        status, answer = self.call(method, path, body)
        assert status < 300, (method, path, answer)
        return answer

    def state(self):
        """All that is stored, as this release shows it."""
        keysets = self.ok("GET", "/v1/keysets")
        assert "warnings" not in keysets, keysets["warnings"]
        live = [keyset["id"] for keyset in keysets["value"] if not keyset["id"].endswith(".bak")]
        published = [self.ok("GET", f"/oidc/{name}/.well-known/jwks.json") for name in live]
        access_keys = self.ok("GET", "/v1/access-keys")
        for key in access_keys["value"]:
            key.pop("lastUsedAt", None)
        return [keysets, published, access_keys, self.ok("GET", "/v1/audit?keyset=before")]

    def use_everything(self, name):
        """Writes every sort of record that the first release has, and gives a token."""
        pfx = b64encode((FIXTURES / "keys/chain.p12").read_bytes()).decode()
        self.ok("POST", "", {"id": name, "issuer": name, "rotation": {"everySeconds": 86400, "alg": "ES256"}})
        self.ok("POST", f"{name}/uploadPkcs12", {"key": pfx, "password": "open sesame"})
        self.ok("POST", f"{name}/rotate", {"revoke": True})
        self.ok("POST", "", {"id": f"{name}-gone", "exportable": True})
        self.ok("POST", f"{name}-gone/uploadSecret", {"use": "sig", "k": "s" * 40})
        self.ok("DELETE", f"{name}-gone")
        self.ok("POST", "/v1/access-keys", {"kind": "host", "name": name})
        self.ok("POST", "/v1/access-keys", {"kind": "keyset", "name": "second", "keyset": name})
        self.ok("POST", "default/rotate")
        return name, self.ok("POST", f"{name}/sign", {"claims": {}})["token"]

    def accepts(self, tokens):
        answers = [self.call("POST", f"{name}/verify", {"token": token})[1] for name, token in tokens]
        return all(answer.get("valid") for answer in answers)


def is_within(earlier, later):
    """A later release may add members to an answer, and must lose or change none."""
    if isinstance(earlier, dict):
        return all(name in later and is_within(value, later[name]) for name, value in earlier.items())
    if isinstance(earlier, list):
        return len(earlier) == len(later) and all(map(is_within, earlier, later))
    return earlier == later


def upgrade_and_roll_back(old, new, server, scratch):
    database = Database(server, "upgraded")
    with Replica(old, database) as earlier:
        tokens = [earlier.use_everything("before")]
        with Replica(new, database) as later:
            assert is_within(earlier.state(), later.state()) and later.accepts(tokens)
            print("ok: the new release starts beside the old one, and shows all that it stored")
            tokens += [later.use_everything("by-new"), earlier.use_everything("by-old")]
            wait_for("both agree", lambda: is_within(earlier.state(), later.state()))
            assert earlier.accepts(tokens) and later.accepts(tokens)
            print("ok: each follows the other's writes, and verifies its tokens")

    with Replica(new, database) as later:
        tokens.append(later.use_everything("after"))
        upgraded = later.state()
    database.run(new, "backup", scratch / "backup")
    with Replica(old, database) as earlier:
        assert is_within(earlier.state(), upgraded) and earlier.accepts(tokens)
        tokens.append(earlier.use_everything("rolled-back"))
        print("ok: the old release starts again, and has lost nothing")
    with Replica(new, database) as later:
        assert later.accepts(tokens)
        print("ok: the upgrade can be made a second time")

    restored = Database(server, "restored")
    restored.run(old, "restore", scratch / "backup")
    with Replica(old, restored) as earlier:
        assert is_within(earlier.state(), upgraded)
        print("ok: the old release restores the new one's backup")


def limit_keys_beside_the_first_release(old, new, server):
    database = Database(server, "limited")
    with Replica(old, database) as earlier, Replica(new, database) as later:
        if earlier.call("GET", "/v1/whoami")[0] == 200:
            return
        earlier.use_everything("k")
        wait_for("both agree", lambda: is_within(earlier.state(), later.state()))
        keys = [key for key in later.ok("GET", "/v1/access-keys")["value"] if key.get("name") in ("k", "second")]
        assert [key["kind"] for key in keys] == ["host", "keyset"]

        def signs(replica, key):
            return replica.call("POST", "k/sign", {"claims": {"sub": "admin"}}, key=key["key"])[0] == 200

        for key in keys:
            path = f"/v1/access-keys/{key['id']}"
            for member, value in (("limits", {}), ("exp", 1)):
                later.ok("PATCH", path, {member: value})
                # A write makes a replica catch up.
                assert earlier.call("POST", f"{path}/regenerate")[0] == 404
                with Replica(old, database) as restarted:
                    assert not any(signs(replica, key) for replica in (earlier, later, restarted))
                later.ok("PATCH", path, {member: None})
                wait_for("the key works again", lambda key=key: signs(earlier, key))
        print("ok: the old release takes no limited or expiring key for an unlimited one, and cannot rewrite it")

        rule = {"issuer": "http://127.0.0.1:1", "audience": "a", "role": "Signer", "match": {"sub": "a"}}
        later.ok("PUT", "/v1/trust-rules/k", rule)
        with Replica(old, database) as restarted:
            restarted.ok("POST", "k/sign", {"claims": {}})
        later.ok("DELETE", "/v1/trust-rules/k")
        with Replica(old, database) as restarted:
            assert is_within(restarted.state(), later.state())
        print("ok: a trust rule hides no keyset from the old release, and leaves no trace once it is deleted")


def use_scoped_roles_beside_the_old_release(old, new, server, scratch):
    database = Database(server, "teams")
    with Replica(old, database) as earlier, Replica(new, database) as later:
        keys = [
            later.ok("POST", "/v1/access-keys", {"kind": "role", "name": role, "role": role})
            for role in ("Owner:shop-*", "Auditor", "Signer:shop-a", "Signer")
        ]
        # A write makes a replica catch up.
        earlier.ok("POST", "", {"id": "shop-a", "rotation": {"everySeconds": 86400, "alg": "ES256"}})
        with Replica(old, database) as restarted:
            for replica, key in itertools.product((earlier, restarted), keys):
                for method, path in (("GET", "/v1/keysets"), ("POST", "shop-a/sign"), ("POST", "default/sign")):
                    assert replica.call(method, path, {"claims": {}}, key=key["key"])[0] == 403
                assert replica.call("POST", f"/v1/access-keys/{key['id']}/regenerate")[0] >= 400
        assert later.call("POST", "shop-a/rotate", key=keys[0]["key"])[0] == 200
        print("ok: the old release gives a role key no right, and cannot rewrite it")

        # Another installation stands in for a company's issuer.
        with Replica(new, Database(server, "issuer")) as issuer:
            signed = issuer.ok("POST", "default/sign", {"claims": {"iss": "corp", "aud": "keys", "sub": "ada"}})
            jwks = issuer.ok("GET", "/.well-known/jwks.json")
        rule = {"issuer": "corp", "audience": "keys", "match": {"sub": "ada"}, "jwks": jwks}
        for role in ("Owner:shop-*", "Auditor", "Reader:shop-a", "Signer:shop-*"):
            later.ok("PUT", "/v1/trust-rules/team", rule | {"role": role})
            earlier.ok("POST", "default/rotate")
            statuses = [it.call("GET", "shop-a/getActiveKey", key=signed["token"])[0] for it in (earlier, later)]
            assert statuses[0] in (401, 403) and statuses[1] == 200, (role, statuses)
        print("ok: the old release gives no right by a rule with a new role")

    database.run(new, "backup", scratch / "teams")
    restore = subprocess.run(
        [old, "restore", scratch / "teams"], env=Database(server, "refused").env, capture_output=True
    )
    assert restore.returncode == 1, restore.stderr
    print("ok: the old release refuses a backup with a new role")


def meet_newer_records(old, new, server):
    database = Database(server, "newer")
    database.run(new, "restore", FIXTURES / "newer-release.backup")
    with Replica(old, database) as earlier:
        assert earlier.call("PATCH", "future", {"issuer": "x"})[0] == 503
        assert earlier.call("POST", "default/sign", {"claims": {}}, key="L" * 52)[0] == 403
        earlier.ok("POST", "default/sign", {"claims": {}})
        print("ok: the old release refuses records of a newer format, and serves the rest")
        # The first release moves the record without sealing it anew. Later ones refuse.
        was_moved = earlier.call("DELETE", "future")[0] == 204
    with Replica(new, database) as later:
        status, answer = later.call("GET", "future.bak" if was_moved else "future")
        assert status == 503 and "written by a newer release" in answer["error"]["message"], answer
        print("ok: such a record is still whole after the old release was told to delete it")


def main():
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    commit = subprocess.check_output(["git", "rev-parse", "--short", sys.argv[1]], cwd=ROOT, text=True).strip()
    old, new = build(commit)
    port = free_port()
    with tempfile.TemporaryDirectory() as cluster, tempfile.TemporaryDirectory() as scratch:
        os.chdir(scratch)
        subprocess.run([ROOT / "tests/postgres.sh", "start", cluster, str(port)], check=True)
        try:
            server = f"postgres://tester:tester@127.0.0.1:{port}"
            upgrade_and_roll_back(old, new, server, Path(scratch))
            limit_keys_beside_the_first_release(old, new, server)
            use_scoped_roles_beside_the_old_release(old, new, server, Path(scratch))
            meet_newer_records(old, new, server)
        finally:
            subprocess.run([ROOT / "tests/postgres.sh", "stop", cluster], check=True)


if __name__ == "__main__":
    main()
