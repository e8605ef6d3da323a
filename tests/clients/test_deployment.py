"""What is shipped beside the binary: the API description, the alert rules, the Compose file and the crate."""

import os
import re
import shutil
import subprocess
import sys
import tarfile
from pathlib import Path

import pytest
import requests
import yaml
from conftest import BINARY, MASTER_KEY, ROOT, Service
from provider_rigs import only

TOOLS = Path(sys.executable).parent


def test_schemathesis_finds_no_5xx_and_no_answer_that_breaks_the_spec(service, tmp_path):
    checks = "not_a_server_error,status_code_conformance,content_type_conformance,response_schema_conformance"
    options = f"--checks {checks} --max-examples 25 --seed 1 --suppress-health-check all --generation-database none"
    command = [TOOLS / "schemathesis", "run", f"{service.url}/openapi.json", *options.split()]
    # These two would take away the credential and the keyset that the other calls need, so they go last.
    destructive = ["regenerateAccessKey", "deleteKeyset"]
    for selection in ("--exclude-operation-id", "--include-operation-id"):
        chosen = [word for operation in destructive for word in (selection, operation)]
        subprocess.run([*command, "-H", f"api-key: {MASTER_KEY}", *chosen], cwd=tmp_path, check=True)


@only("pkcs11")
def test_the_alert_rules_are_valid_and_name_metrics_that_exist(site):
    service = site.start()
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
