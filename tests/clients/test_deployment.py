"""What is shipped beside the binary: the API description, the alert rules, the ways to deploy it, and the crate."""

import os
import re
import shutil
import subprocess
import sys
import tarfile
from contextlib import contextmanager
from pathlib import Path

import jwt
import pytest
import requests
import yaml
from conftest import BINARY, MASTER_KEY, ROOT, Service, free_port, is_listening, wait_for
from provider_rigs import only
from test_provider_faults import start_with_a_key

TOOLS = Path(sys.executable).parent


def test_schemathesis_finds_no_5xx_and_no_answer_that_breaks_the_spec(service, tmp_path):
    checks = "not_a_server_error,status_code_conformance,content_type_conformance,response_schema_conformance"
    options = f"--checks {checks} --max-examples 25 --seed 1 --suppress-health-check all --generation-database none"
    command = [TOOLS / "schemathesis", "run", f"{service.url}/openapi.json", *options.split()]
    # These two would take away the credential and the keyset that the other calls need, so they go last.
    destructive = ["regenerateAccessKey", "deleteKeyset"]
    # This one goes first, since OAuth has a 503 for a keyset that the others leave without an active key.
    for selection, operations in [
        ("include", ["token"]),
        ("exclude", ["token", *destructive]),
        ("include", destructive),
    ]:
        chosen = [word for operation in operations for word in (f"--{selection}-operation-id", operation)]
        subprocess.run([*command, "-H", f"api-key: {MASTER_KEY}", *chosen], cwd=tmp_path, check=True)


@only("pkcs11")
def test_the_alert_rules_are_valid_and_name_metrics_that_exist(site):
    service = start_with_a_key(site)
    service.call("GET", "providers")
    subprocess.run(["promtool", "check", "rules", ROOT / "docs/alerts.yml"], check=True)
    requests.get(f"{service.url}/metrics", timeout=60)
    metrics = requests.get(f"{service.url}/metrics", headers={"api-key": MASTER_KEY}, timeout=60).text
    named = set(re.findall(r"policy_keys_\w+", (ROOT / "docs/alerts.yml").read_text()))
    assert named and named <= set(re.findall(r"^\w+", metrics, re.MULTILINE))


def test_the_compose_file_is_valid_holds_no_secret_and_sets_variables_that_exist():
    file = ROOT / "docker-compose.yml"
    subprocess.run([TOOLS / "check-jsonschema", "--builtin-schema", "vendor.compose-spec", file], check=True)
    known = subprocess.check_output([BINARY, "serve", "--help"], text=True)
    services = yaml.safe_load(file.read_text())["services"]
    assert len(services) == 3
    for service in services.values():
        assert service["user"].split(":")[0] not in ("0", "root") and service["healthcheck"]["test"]
        for name, value in service["environment"].items():
            assert not name.startswith("POLICY_KEYS_") or name in known
            assert not name.endswith(("_KEY", "PASSWORD", "DATABASE_URL")) or "${" in value


def packaged_crate(scratch):
    subprocess.run(["cargo", "package", "--no-verify", "--allow-dirty", "--target-dir", scratch], cwd=ROOT, check=True)
    with tarfile.open(next(scratch.glob("package/*.crate"))) as crate:
        crate.extractall(scratch / "unpacked", filter="data")
    return ["--path", next((scratch / "unpacked").iterdir())]


def git_url(scratch):
    """A repository of its own, because cargo cannot fetch from a shallow checkout."""
    scratch.mkdir()
    files = subprocess.check_output(["git", "archive", "HEAD"], cwd=ROOT)
    subprocess.run(["tar", "-x"], input=files, cwd=scratch, check=True)
    for command in ("init -q", "add -A", "-c user.name=test -c user.email=test@localhost commit -qm snapshot"):
        subprocess.run(["git", *command.split()], cwd=scratch, check=True)
    return ["--git", f"file://{scratch}", "policy-keys"]


@pytest.mark.parametrize("source", [packaged_crate, git_url])
def test_an_installed_binary_serves_the_console_and_signs(tmp_path, source):
    build, home = tmp_path / "build", tmp_path / "home"
    # A directory of its own, so that the binary under test is not replaced. Built dependencies are shared.
    env = os.environ | {"CARGO_TARGET_DIR": str(ROOT / "target/install"), "CARGO_BUILD_BUILD_DIR": str(ROOT / "target")}
    env["CARGO_INCREMENTAL"] = "0"
    subprocess.run(["cargo", "install", "--debug", "--locked", "--root", home, *source(build)], env=env, check=True)
    shutil.rmtree(build, ignore_errors=True)
    with Service(home, home / "bin/policy-keys") as service:
        assert all(
            requests.get(f"{service.url}/console/{file.name}", timeout=60).content == file.read_bytes()
            for file in (ROOT / "src/console").iterdir()
        )
        token = subprocess.check_output([home / "bin/policy-keys", "sign"], cwd=home, text=True)
        assert service.post("keysets/default/verify", token=token)["valid"]


def test_the_systemd_unit_is_valid_and_hardened(tmp_path):
    unit = tmp_path / "policy-keys.service"
    unit.write_text((ROOT / "deploy" / unit.name).read_text().replace("/usr/local/bin/policy-keys", str(BINARY)))
    # An unknown setting is only a line of output.
    verified = subprocess.run(["systemd-analyze", "verify", unit], text=True, capture_output=True, check=True)
    assert unit.name not in verified.stdout + verified.stderr
    subprocess.run(["systemd-analyze", "security", "--offline=true", "--threshold=20", unit], check=True)


def test_the_kubernetes_manifests_are_valid_and_their_probes_answer(service):
    file = ROOT / "deploy/kubernetes.yml"
    subprocess.run([TOOLS / "kubernetes-validate", "--strict", file], check=True)
    [container] = next(yaml.safe_load_all(file.read_text()))["spec"]["template"]["spec"]["containers"]
    for probe in ("startupProbe", "livenessProbe", "readinessProbe"):
        assert requests.get(service.url + container[probe]["httpGet"]["path"], timeout=60).ok
    known = subprocess.check_output([BINARY, "serve", "--help"], text=True)
    assert all(variable["name"].removesuffix("_FILE") in known for variable in container["env"])


@contextmanager
def behind_nginx(directory):
    """Gives the proxy's URL."""
    port, inner = free_port(), f"127.0.0.1:{free_port()}"
    recipe = (ROOT / "deploy/nginx.conf").read_text().replace("127.0.0.1:8080", inner)
    temporary = "".join(f"{name}_temp_path {name};" for name in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi"))
    (directory / "nginx.conf").write_text(
        "daemon off; master_process off; pid pid; events {}"
        f"http {{ access_log off; {temporary} server {{ listen 127.0.0.1:{port}; {recipe} }} }}"
    )
    url = f"http://127.0.0.1:{port}"
    env = {"POLICY_KEYS_MASTER_KEY": MASTER_KEY, "POLICY_KEYS_LISTEN": inner, "POLICY_KEYS_PUBLIC_URL": f"{url}/keys"}
    command = ["/usr/sbin/nginx", "-p", directory, "-c", "nginx.conf", "-e", "stderr"]
    with Service(directory, env=env), subprocess.Popen(command) as nginx:
        try:
            wait_for(lambda: nginx.poll() is not None or is_listening(port))
            yield url
        finally:
            nginx.terminate()


def test_everything_works_under_the_path_prefix_of_the_nginx_recipe(tmp_path):
    with behind_nginx(tmp_path) as url:
        env = {"POLICY_KEYS_URL": f"{url}/keys", "POLICY_KEYS_API_KEY": MASTER_KEY}

        def command(line):
            return subprocess.check_output([BINARY, *line.split()], env=env, text=True).strip()

        def get(target, **headers):
            answer = requests.get(target, headers=headers, timeout=60)
            assert answer.ok, answer.text
            return answer

        issuer, token = f"{url}/keys/oidc/default", command("sign --claim sub=ada")
        discovery = get(f"{issuer}/.well-known/openid-configuration").json()
        key = jwt.PyJWKClient(discovery["jwks_uri"]).get_signing_key_from_jwt(token)
        assert jwt.decode(token, key, issuer=issuer)["sub"] == "ada"
        assert get(f"{url}/.well-known/oauth-authorization-server/keys/oidc/default").json() == discovery

        for start in ("/keys", "/keys/", "/keys/console"):
            assert get(url + start, accept="text/html").url == f"{url}/keys/console/"
        command("keyset create other")
        command("key generate other --alg ES256 --kid a/b?c%2F")
        assert "Disabled" in command("key disable other a/b?c%2F")
        first = get(f"{url}/keys/v1/keysets?$top=1&search=%65", **{"api-key": MASTER_KEY}).json()
        assert get(first["@odata.nextLink"], **{"api-key": MASTER_KEY}).json()["value"][0]["id"] == "other"
