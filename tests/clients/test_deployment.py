"""What is shipped beside the binary: the API description, the ways to deploy it, and the crate."""

import getpass
import os
import shutil
import socket
import subprocess
import sys
import tarfile
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from pathlib import Path

import jwt
import pytest
import requests
import yaml
from cluster import cluster_in
from conftest import BINARY, MASTER_KEY, ROOT, Service, free_port, is_listening, wait_for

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


def test_a_unit_that_does_not_pass_its_sealing_key_fails_and_makes_none(tmp_path):
    unit = (ROOT / "deploy/policy-keys.service").read_text().replace("%n", "policy-keys.service")
    [path] = [line.split("=")[2] for line in unit.splitlines() if "SEALING_KEY_FILE=" in line]
    assert "%" not in path
    (tmp_path / "sealing.key").touch()
    # Without LoadCredential, and with a line that systemd has dropped.
    for env in ({"POLICY_KEYS_SEALING_KEY_FILE": path}, {"CREDENTIALS_DIRECTORY": str(tmp_path)}):
        command = [BINARY, "serve", "--listen", "127.0.0.1:0", "--data-dir", tmp_path / "data"]
        ran = subprocess.run(command, env=env, text=True, capture_output=True, timeout=60, check=False)
        assert ran.returncode == 1 and "SEALING_KEY" in ran.stderr
        assert not (tmp_path / "data/sealing.key").exists()


def test_an_api_server_accepts_the_kubernetes_manifests_and_their_probes_answer(service, tmp_path):
    file = ROOT / "deploy/kubernetes.yml"
    with cluster_in(tmp_path) as cluster, cluster.api_server("accounts.key"):
        cluster.kubectl("create namespace keys")
        cluster.kubectl("label namespace keys pod-security.kubernetes.io/warn=restricted")
        cluster.kubectl(f"apply --namespace keys --validate=strict --warnings-as-errors -f {file}")
    assert "publishNotReadyAddresses" not in file.read_text()

    deployments = [each for each in yaml.safe_load_all(file.read_text()) if each["kind"] == "Deployment"]
    calls, jwks = [each["spec"]["template"]["spec"]["containers"][0] for each in deployments]
    assert calls | {"readinessProbe": jwks["readinessProbe"]} == jwks
    assert jwks["readinessProbe"]["httpGet"] == jwks["livenessProbe"]["httpGet"]
    for probe in ("startupProbe", "livenessProbe", "readinessProbe"):
        assert requests.get(service.url + calls[probe]["httpGet"]["path"], timeout=60).ok
    known = subprocess.check_output([BINARY, "serve", "--help"], text=True)
    assert all(variable["name"].removesuffix("_FILE") in known for variable in calls["env"])


@contextmanager
def running_nginx(directory, port, settings):
    temporary = "".join(f"{name}_temp_path {name};" for name in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi"))
    (directory / "nginx.conf").write_text(
        f"daemon off; master_process off; user {getpass.getuser()}; pid pid; events {{}}"
        f"http {{ access_log off; {temporary} {settings} }}"
    )
    with subprocess.Popen(["/usr/sbin/nginx", "-p", directory, "-c", "nginx.conf", "-e", "stderr"]) as nginx:
        try:
            wait_for(lambda: nginx.poll() is not None or is_listening(port))
            yield
        finally:
            nginx.terminate()


@contextmanager
def behind_nginx(directory):
    """Gives the proxy's URL."""
    port, inner = free_port(), f"127.0.0.1:{free_port()}"
    recipe = (ROOT / "deploy/nginx.conf").read_text().replace("127.0.0.1:8080", inner)
    url = f"http://127.0.0.1:{port}"
    env = {"POLICY_KEYS_MASTER_KEY": MASTER_KEY, "POLICY_KEYS_LISTEN": inner, "POLICY_KEYS_PUBLIC_URL": f"{url}/keys"}
    with Service(directory, env=env), running_nginx(directory, port, f"server {{ listen 127.0.0.1:{port}; {recipe} }}"):
        yield url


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


@contextmanager
def replicas_behind_nginx(directory):
    """Gives the proxy's URL, two replicas, and a function that starts one again."""
    port, addresses = free_port(), [f"127.0.0.1:{free_port()}" for _ in range(2)]
    recipe = (ROOT / "deploy/nginx-replicas.conf").read_text()
    for shipped, here in {
        "127.0.0.1:8080": addresses[0],
        "127.0.0.1:8081": addresses[1],
        "443 ssl": f"127.0.0.1:{port}",
        "ssl_certificate": "#",
        "/var/cache/nginx/policy-keys": "cache",
    }.items():
        assert shipped in recipe
        recipe = recipe.replace(shipped, here)
    with ExitStack() as stack:

        def start(number):
            home = directory / str(number)
            home.mkdir(exist_ok=True)
            env = {"MASTER_KEY": MASTER_KEY, "LISTEN": addresses[number], "DATA_DIR": str(directory / "data")}
            return stack.enter_context(Service(home, env={f"POLICY_KEYS_{name}": it for name, it in env.items()}))

        replicas = [start(0), start(1)]
        stack.enter_context(running_nginx(directory, port, recipe))
        yield f"http://127.0.0.1:{port}", replicas, start


def test_a_rolling_restart_behind_nginx_fails_no_call(tmp_path):
    statuses, is_done = [], threading.Event()

    def keep_signing():
        with requests.Session() as session:
            while not is_done.is_set() and len(statuses) < 200_000:
                call = {"json": {"claims": {}}, "headers": {"api-key": MASTER_KEY}, "timeout": 60}
                statuses.append(session.post(f"{url}/v1/keysets/default/sign", **call).status_code)

    with replicas_behind_nginx(tmp_path) as (url, replicas, start), ThreadPoolExecutor() as pool:
        callers = [pool.submit(keep_signing) for _ in range(4)]
        try:
            for number in (0, 1) * 3:
                enough = len(statuses) + 20
                wait_for(lambda enough=enough: len(statuses) > enough)
                replicas[number].process.terminate()
                replicas[number].process.wait()
                replicas[number] = start(number)
        finally:
            is_done.set()
        assert [caller.result() for caller in callers] == [None] * 4
    assert set(statuses) == {200}


def test_nginx_serves_an_open_jwks_while_every_replica_is_down_and_never_a_closed_one(tmp_path):
    def jwks(keyset, **headers):
        return requests.get(f"{url}/oidc/{keyset}/.well-known/jwks.json", headers=headers, timeout=60)

    with replicas_behind_nginx(tmp_path) as (url, replicas, _):
        replicas[0].post("keysets", id="closed", jwksAccess="key", rotation={"everySeconds": 86400})
        wait_for(lambda: replicas[1].send("GET", "keysets/closed").ok)
        assert jwks("closed", **{"api-key": MASTER_KEY}).ok and jwks("closed").status_code == 401
        published = jwks("default").json()
        for replica in replicas:
            replica.__exit__()
        wait_for(lambda: jwks("default").headers["x-cache-status"] == "STALE")
        assert jwks("default").json() == published and jwks("closed").status_code == 502


def test_nginx_skips_a_machine_that_takes_no_connection(tmp_path):
    with replicas_behind_nginx(tmp_path) as (url, replicas, _):
        replicas[0].__exit__()
        address = ("127.0.0.1", int(replicas[0].url.rpartition(":")[2]))
        # With its backlog full, a connection to it is neither made nor refused.
        with socket.create_server(address, backlog=0), socket.create_connection(address):
            call = {"json": {"claims": {}}, "headers": {"api-key": MASTER_KEY}, "timeout": 30}
            assert [requests.post(f"{url}/v1/keysets/default/sign", **call).status_code for _ in range(2)] == [200] * 2
