"""The recipes of "Connecting your software" and the programs in examples/, with the real clients and libraries."""

import json
import os
import shutil
import subprocess
import sys
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import confluent_kafka
import jwt
import pytest
import requests
import requests_oauthlib
import yaml
from conftest import (
    MASTER_KEY,
    ROOT,
    STOCK,
    Service,
    blocks,
    free_port,
    is_listening,
    put_on_path,
    run,
    running,
    wait_for,
)
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec, rsa
from envoy_rig import cluster, envoy, guarded_api
from google.auth import jwt as google_jwt
from oauthlib.oauth2 import BackendApplicationClient


class Page:
    def __init__(self, service, directory):
        self.service, self.directory = service, directory

    def block(self, language, containing):
        [block] = [it for it in blocks("docs/guides/connecting.md", language) if containing in it]
        return block.replace("http://127.0.0.1:8080", self.service.url)

    def run(self, language, containing, **variables):
        return run(language, self.block(language, containing), self.directory, **variables).strip()

    def read(self, name):
        return (self.directory / name).read_text().strip()

    def write_key(self, name, key):
        pem = key.private_bytes(
            serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
        )
        (self.directory / name).write_bytes(pem)
        return key.public_key()

    def example(self, command, key_file, **variables):
        env = {"KEYS_URL": self.service.url, "KEYS_API_KEY": self.read(key_file)} | variables
        return subprocess.run(
            command, cwd=ROOT / "examples", env=env, text=True, stdout=subprocess.PIPE, check=True
        ).stdout

    def assert_is_the_monitors(self, token):
        claims = self.service.post("keysets/services/verify", token=token)["claims"]
        assert (claims["sub"], claims["aud"], claims["scope"]) == ("monitor", "orders", "read")


@pytest.fixture
def page(tmp_path):
    put_on_path(tmp_path)
    (tmp_path / "node_modules").symlink_to(ROOT / "node_modules")
    env = {"POLICY_KEYS_MASTER_KEY": MASTER_KEY, "POLICY_KEYS_LISTEN": "127.0.0.1:0"}
    with Service(tmp_path, env=env | {"POLICY_KEYS_SIGNING_LOG": "signing.log"}) as service:
        yield Page(service, tmp_path)


@pytest.fixture
def oauth(page):
    response = page.run("sh", "keyset create services").splitlines()[-1]
    page.assert_is_the_monitors(json.loads(response)["access_token"])
    return page


def test_prometheus_scrapes_an_api_that_envoy_guards(oauth):
    port = free_port()
    with guarded_api(oauth.service, "services", "orders") as api:
        assert requests.get(f"http://127.0.0.1:{api}/metrics", timeout=60).status_code == 401
        config = oauth.block("yaml", "scrape_configs").replace("orders.example:80", f"127.0.0.1:{api}")
        (oauth.directory / "prometheus.yml").write_text("global: {scrape_interval: 1s}\n" + config)
        flags = f"--config.file=prometheus.yml --storage.tsdb.path=tsdb --web.listen-address=127.0.0.1:{port}"

        def scraped():
            response = requests.get(f"http://127.0.0.1:{port}/api/v1/query?query=orders_open", timeout=60)
            return response.ok and response.json()["data"]["result"]

        with running(["prometheus", *flags.split()], cwd=oauth.directory):
            wait_for(lambda: is_listening(port))
            assert wait_for(scraped)[0]["value"][1] == "7"


def test_envoys_credential_injector_calls_an_api_that_envoy_guards(oauth):
    injector = yaml.safe_load(oauth.block("yaml", "credential_injector"))
    secret = {"name": "monitor-key", "generic_secret": {"secret": {"filename": str(oauth.directory / "monitor.key")}}}
    with (
        guarded_api(oauth.service, "services", "orders") as api,
        envoy(oauth.service, injector, {"route": {"cluster": "api"}}, [cluster("api", api)], [secret]) as port,
    ):
        wait_for(lambda: requests.get(f"http://127.0.0.1:{port}/", timeout=60).text == "orders_open 7\n")


@pytest.mark.parametrize(("language", "library"), [("python", "authlib"), ("js", "openid-client")])
def test_a_library_fetches_a_token(oauth, language, library):
    oauth.assert_is_the_monitors(oauth.run(language, library))


def test_requests_oauthlib_fetches_a_token(oauth, monkeypatch):
    monkeypatch.setenv("OAUTHLIB_INSECURE_TRANSPORT", "1")
    session = requests_oauthlib.OAuth2Session(client=BackendApplicationClient("monitor", scope="read"))
    url = f"{oauth.service.url}/v1/keysets/services/token"
    oauth.assert_is_the_monitors(session.fetch_token(url, client_secret=oauth.read("monitor.key"))["access_token"])


def test_librdkafka_fetches_a_token_and_accepts_it(oauth, capfd):
    settings = oauth.block("properties", "sasl").replace("ACCESS-KEY", oauth.read("monitor.key"))
    config = dict(line.split("=") for line in settings.splitlines())
    producer, log = confluent_kafka.Producer(config | {"debug": "security"}), []

    def has_a_token():
        producer.poll(0)
        log.append(capfd.readouterr().err)
        return "Waking up waiting broker threads after setting OAUTHBEARER token" in "".join(log)

    wait_for(has_a_token)
    assert [json.loads(line)["sub"] for line in oauth.read("signing.log").splitlines()] == ["monitor"] * 2


def test_a_github_app_gets_an_installation_token(page):
    public = page.write_key("github-app.pem", rsa.generate_private_key(65537, 2048))
    page.run("sh", "keyset create github-app", GITHUB_CLIENT_ID="Iv1.abc")
    assert page.service.refusal("POST", "keysets/github-app/exportActiveKey", page.read("github-app.key"))[0] == 403

    class GitHub(BaseHTTPRequestHandler):
        def do_POST(self):
            self.rfile.read(int(self.headers["Content-Length"]))
            claims = jwt.decode(self.headers["Authorization"].split()[1], public, ["RS256"], issuer="Iv1.abc")
            assert self.path == "/app/installations/5/access_tokens" and claims["exp"] - claims["iat"] <= 600
            self.send_response(201)
            self.end_headers()
            self.wfile.write(b'{"token": "ghs_example"}')

    with HTTPServer(("127.0.0.1", 0), GitHub) as github:
        threading.Thread(target=github.handle_request, daemon=True).start()
        variables = {"GITHUB_CLIENT_ID": "Iv1.abc", "GITHUB_INSTALLATION_ID": "5"}
        variables["GITHUB_API_URL"] = f"http://127.0.0.1:{github.server_port}"
        assert page.example([sys.executable, "github_app.py"], "github-app.key", **variables) == "ghs_example\n"


def test_apples_client_secret(page):
    public = page.write_key("AuthKey_ABC123DEFG.p8", ec.generate_private_key(ec.SECP256R1()))
    page.run("sh", "keyset create apple", KEY_ID="ABC123DEFG", TEAM_ID="1234567890", SERVICES_ID="com.example.web")
    token = jwt.decode_complete(page.read("apple.secret"), public, ["ES256"], audience="https://appleid.apple.com")
    claims = token["payload"]
    assert (token["header"]["kid"], claims["iss"], claims["sub"]) == ("ABC123DEFG", "1234567890", "com.example.web")
    assert claims["exp"] - claims["iat"] == 30 * 86400


def test_google_auth_signs_through_signing_input(page):
    shutil.copy(ROOT / "tests/fixtures/inputs/service-account.json", page.directory)
    account = {"SERVICE_ACCOUNT": "app@example.iam.gserviceaccount.com"}
    page.run("sh", "keyset create google", **account)
    token = page.example([sys.executable, "google_service_account.py"], "google.key", **account).strip()
    pem = page.service.send("GET", "keysets/google/keys/0a1b2c/publicKey.pem").text
    claims = google_jwt.decode(token, {"0a1b2c": pem}, audience="https://pubsub.googleapis.com/")
    assert claims["iss"] == account["SERVICE_ACCOUNT"]


def test_microsoft_identitymodel_signs_through_signing_input_and_verifies(page):
    home, out = STOCK / "lib/dotnet", page.directory
    [compiler] = home.glob("sdk/*/Roslyn/bincore/csc.dll")
    # The SDK ships the library for one of its own tools, so no package need be fetched.
    libraries = list(home.glob("sdk/*/DotnetTools/dotnet-user-jwts/*/tools/*/any/Microsoft.[IB]*.dll"))
    libraries += home.glob("sdk/*/DotnetTools/dotnet-user-jwts/*/tools/*/any/Microsoft.Extensions.Logging.*.dll")
    references = [f"-r:{it}" for it in [*libraries, *home.glob("packs/Microsoft.NETCore.App.Ref/*/ref/*/*.dll")]]
    env = {"DOTNET_SYSTEM_GLOBALIZATION_INVARIANT": "1", "DOTNET_CLI_TELEMETRY_OPTOUT": "1"}
    command = [home / "dotnet", compiler, "-warnaserror", f"-out:{out}/app.dll", *references, "dotnet/Program.cs"]
    subprocess.run(command, cwd=ROOT / "examples", env=os.environ | env, check=True)
    for library in libraries:
        shutil.copy(library, out)
    framework = {"name": "Microsoft.NETCore.App", "version": "10.0.0"}
    (out / "app.runtimeconfig.json").write_text(json.dumps({"runtimeOptions": {"framework": framework}}))

    page.run("sh", "keyset create dotnet")
    token, verdict = page.example([home / "dotnet", out / "app.dll"], "dotnet.key", **env).splitlines()
    assert verdict == "Valid, for user:ada"
    assert page.service.post("keysets/dotnet/verify", token=token)["valid"]
