"""The four providers, behind one interface, and an installation that uses one. Each is named `hsm` in its file.

PKCS#11 is SoftHSM, transit is a real OpenBao, KMS is ministack, and Key Vault is our own stand-in.
"""

import json
import os
import platform
import re
import secrets
import signal
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import key_vault
import pytest
import requests
from botocore.auth import SigV4Auth
from botocore.awsrequest import AWSRequest
from botocore.credentials import Credentials
from conftest import BINARY, MASTER_KEY, Service, blocks, free_port, is_listening, running_openbao, wait_for
from provider_front import Answer, Call, Front, forward
from test_tls import DIRECT, ROOT

PAGE = "docs/reference/providers.md"
LIBRARIES = Path(f"/usr/lib/{platform.machine()}-linux-gnu")
SOFTHSM = "/usr/lib/softhsm/libsofthsm2.so"
ALGORITHMS = ["RS256", "RS384", "RS512", "PS256", "PS384", "PS512", "ES256", "ES384", "ES512", "EdDSA"]


class SoftHsm:
    algorithms = ALGORITHMS
    pin = "pin-for-tests"

    def __init__(self, directory, _):
        self.directory, self.server = directory, None
        (directory / "tokens").mkdir()
        (directory / "softhsm2.conf").write_text(f"directories.tokendir = {directory}/tokens\nlog.level = ERROR\n")
        (directory / "pin").write_text(f"{self.pin}\n")
        self.env = {"SOFTHSM2_CONF": str(directory / "softhsm2.conf")}
        self.settings = {"type": "pkcs11", "module": SOFTHSM, "token": "signing", "pin_file": "pin"}
        self.secrets = [self.pin]
        command = f"softhsm2-util --init-token --free --label signing --so-pin officer --pin {self.pin}"
        subprocess.run(command.split(), env=os.environ | self.env, check=True, capture_output=True)

    def tool(self, arguments):
        command = f"pkcs11-tool --module {SOFTHSM} --token-label signing --pin {self.pin} {arguments}"
        return subprocess.check_output(command.split(), env=os.environ | self.env, text=True, stderr=subprocess.STDOUT)

    def keys(self):
        return set(re.findall(r"label:\s+(.*)", self.tool("--list-objects --type privkey")))

    def add_signing_key(self):
        self.tool("--keypairgen --key-type EC:prime256v1 --label legacy --id 01 --usage-sign")
        return "legacy"

    def add_wrapping_key(self):
        self.tool("--keygen --key-type AES:32 --label sealing --id 02")
        return "sealing"

    def swap_signing_key(self):
        for half in ("privkey", "pubkey"):
            self.tool(f"--delete-object --type {half} --label legacy")
        self.add_signing_key()

    def make_it_fallible(self):
        """SoftHSM is a library, so it is put in a process of its own."""
        self.env["P11_KIT_SERVER_ADDRESS"] = f"unix:path={self.directory}/socket"
        self.settings["module"] = str(LIBRARIES / "pkcs11/p11-kit-client.so")
        self.revive()

    def revive(self):
        if self.server:
            return os.killpg(self.server.pid, signal.SIGCONT)
        command = f"p11-kit server -f -n {self.directory}/socket --provider {SOFTHSM} pkcs11:token=signing"
        env = os.environ | {"SOFTHSM2_CONF": self.env["SOFTHSM2_CONF"]}
        self.server = subprocess.Popen(command.split(), env=env, start_new_session=True, stdout=subprocess.DEVNULL)
        wait_for((self.directory / "socket").exists)

    def silence(self):
        os.killpg(self.server.pid, signal.SIGSTOP)

    def kill(self):
        if self.server:
            # The group is the server that was started above, with its child for each client.
            os.killpg(self.server.pid, signal.SIGKILL)
            self.server.wait()
            self.server = None
            (self.directory / "socket").unlink()


class OverHttp:
    algorithms = ALGORITHMS

    def make_it_fallible(self):
        pass

    def revive(self):
        self.front.revive()

    def silence(self):
        self.front.silence()

    def kill(self):
        self.front.kill()


class Transit(OverHttp):
    """Its token has the manual's policy, and no other."""

    denied = Answer(403, {"errors": ["permission denied"]})
    throttled = Answer(429, {"errors": ["rate limit quota exceeded"]})

    def __init__(self, directory, request):
        self.directory, self.bao = directory, request.getfixturevalue("shared_openbao")
        self.mount = f"team/{secrets.token_hex(4)}"
        self.bao(f"sys/mounts/{self.mount}", type="transit")
        [policy] = blocks(PAGE, "hcl")
        self.secrets = []
        self.use_token(policy)
        self.front = Front(lambda call: forward(self.bao.port, call))
        self.env = {}
        url = f"http://127.0.0.1:{self.front.port}"
        self.settings = {"type": "transit", "url": url, "mount": self.mount, "token_file": "token"}

    def use_token(self, policy, **options):
        name = secrets.token_hex(4)
        self.bao(f"sys/policies/acl/{name}", policy=policy.replace('"transit/', f'"{self.mount}/'))
        token = self.bao("auth/token/create", policies=[name], **options)["auth"]["client_token"]
        (self.directory / "token").write_text(f"{token}\r\n")
        self.secrets.append(token)
        return token

    def keys(self):
        listed = forward(self.bao.port, Call("LIST", f"/v1/{self.mount}/keys", {"x-vault-token": "root"}, b""))
        return set(listed.json.get("data", {}).get("keys", []))

    def add_signing_key(self):
        self.bao(f"{self.mount}/keys/legacy", type="ecdsa-p256")
        return "legacy"

    def add_wrapping_key(self):
        self.bao(f"{self.mount}/keys/sealing", type="aes256-gcm96")
        return "sealing"

    def swap_signing_key(self):
        self.bao(f"{self.mount}/keys/legacy/config", deletion_allowed=True)
        forward(self.bao.port, Call("DELETE", f"/v1/{self.mount}/keys/legacy", {"x-vault-token": "root"}, b""))
        self.add_signing_key()


class Kms(OverHttp):
    """ministack checks no signature and no right, so that is done here: by botocore, and by the manual's policy."""

    denied = Answer(400, {"__type": "AccessDeniedException"})
    throttled = Answer(400, {"__type": "ThrottlingException"})
    credentials = Credentials("AKIADUMMYFORTESTS000", "dummy-secret-access-key", "dummy-session-token")

    def __init__(self, directory, request):
        self.directory, self.port = directory, request.getfixturevalue("shared_ministack")
        requests.post(f"http://127.0.0.1:{self.port}/_ministack/reset", timeout=60).raise_for_status()
        [policy] = blocks(PAGE, "json")
        self.allowed = {action for statement in json.loads(policy)["Statement"] for action in statement["Action"]}
        self.front = Front(self.serve)
        self.env = {
            "AWS_ACCESS_KEY_ID": self.credentials.access_key,
            "AWS_SECRET_ACCESS_KEY": self.credentials.secret_key,
            "AWS_SESSION_TOKEN": self.credentials.token,
            "AWS_EC2_METADATA_DISABLED": "true",
        }
        self.settings = {"type": "aws-kms", "region": "us-east-1", "endpoint": f"http://127.0.0.1:{self.front.port}"}
        self.secrets = [self.credentials.secret_key, self.credentials.token]

    def serve(self, call):
        names, signature = re.search(r"SignedHeaders=(.*), ?Signature=(.*)", call.headers["authorization"]).groups()
        headers = {name: call.headers[name] for name in names.split(";")}
        request = AWSRequest(call.method, f"http://{headers['host']}{call.target}", headers, call.body)
        request.context["timestamp"] = headers["x-amz-date"]
        signer = SigV4Auth(self.credentials, "kms", "us-east-1")
        if signature != signer.signature(signer.string_to_sign(request, signer.canonical_request(request)), request):
            return Answer(400, {"__type": "InvalidSignatureException", "message": signer.canonical_request(request)})
        if headers["x-amz-target"].replace("TrentService.", "kms:") not in self.allowed:
            return self.denied
        return forward(self.port, call)

    def kms(self, action, **body):
        headers = {"x-amz-target": f"TrentService.{action}", "content-type": "application/x-amz-json-1.1"}
        answer = forward(self.port, Call("POST", "/", headers, json.dumps(body).encode()))
        assert answer.status == 200, answer
        return answer.json

    def keys(self):
        described = [self.kms("DescribeKey", KeyId=key["KeyId"]) for key in self.kms("ListKeys", Limit=1000)["Keys"]]
        return {key["KeyMetadata"]["Arn"] for key in described if key["KeyMetadata"]["KeyState"] == "Enabled"}

    def add_signing_key(self, action="CreateAlias"):
        key = self.kms("CreateKey", KeySpec="ECC_NIST_P256", KeyUsage="SIGN_VERIFY")["KeyMetadata"]
        self.kms(action, AliasName="alias/legacy", TargetKeyId=key["KeyId"])
        return "alias/legacy"

    def add_wrapping_key(self):
        return self.kms("CreateKey")["KeyMetadata"]["KeyId"]

    def swap_signing_key(self):
        [first] = self.keys()
        self.add_signing_key("UpdateAlias")
        self.kms("DisableKey", KeyId=first)


class Azure(OverHttp):
    algorithms = [alg for alg in ALGORITHMS if alg != "EdDSA"]
    denied = key_vault.error(403, "Forbidden", "Caller is not authorized to perform action.", "ForbiddenByRbac")
    throttled = key_vault.error(429, "Throttled", "Too many requests.")

    def __init__(self, directory, _):
        self.directory, self.vault = directory, key_vault.KeyVault()
        (directory / "ca.pem").write_bytes(ROOT.pem)
        (directory / "server.pem").write_bytes(DIRECT.pem + DIRECT.private())
        self.front = Front(self.vault, directory / "server.pem")
        self.vault.url = f"https://localhost:{self.front.port}"
        # With a secret set, the service never asks a metadata service for a managed identity.
        self.env = {
            "AZURE_AUTHORITY_HOST": self.vault.url,
            "AZURE_TENANT_ID": key_vault.TENANT,
            "AZURE_CLIENT_ID": key_vault.CLIENT,
            "AZURE_CLIENT_SECRET": key_vault.CLIENT_SECRET,
        }
        self.settings = {"type": "azure-key-vault", "url": self.vault.url, "ca_file": "ca.pem", "hsm": True}
        self.secrets = [key_vault.CLIENT_SECRET, key_vault.FEDERATED_TOKEN, "dummy-entra-token"]

    def keys(self):
        return set(self.vault.keys)

    def add_signing_key(self):
        self.vault.create("legacy", {"kty": "EC-HSM"})
        return "legacy"

    def add_wrapping_key(self):
        self.vault.create("sealing", {"kty": "RSA", "key_ops": ["wrapKey", "unwrapKey"]})
        return "sealing"

    def swap_signing_key(self):
        del self.vault.keys["legacy"]
        self.add_signing_key()


RIGS = {"pkcs11": SoftHsm, "transit": Transit, "kms": Kms, "azure": Azure}
over_http = pytest.mark.parametrize("rig", ["transit", "kms", "azure"], indirect=True)


def only(name):
    return pytest.mark.parametrize("rig", [name], indirect=True)


class Installation:
    """Servers and commands that share a database, a provider and a clock that the test moves."""

    def __init__(self, rig, stack):
        self.rig, self.stack, self.directory = rig, stack, rig.directory
        self.said, self.offset = [], 0
        self.skip(0)
        self.env = {
            "POLICY_KEYS_MASTER_KEY": MASTER_KEY,
            "POLICY_KEYS_LISTEN": "127.0.0.1:0",
            "POLICY_KEYS_PUBLIC_URL": "https://keys.example",
            "POLICY_KEYS_LOG_LEVEL": "debug",
            "POLICY_KEYS_SEALING_KEY": secrets.token_hex(32),
            "POLICY_KEYS_DATA_DIR": str(self.directory / "data"),
            "POLICY_KEYS_PROVIDERS": str(self.directory / "providers.toml"),
            "LD_PRELOAD": str(LIBRARIES / "faketime/libfaketimeMT.so.1"),
            "FAKETIME_TIMESTAMP_FILE": str(self.directory / "offset"),
            "FAKETIME_NO_CACHE": "1",
            "FAKETIME_DONT_FAKE_MONOTONIC": "1",
        }

    def skip(self, seconds):
        self.offset += seconds
        (self.directory / "next").write_text(f"{self.offset:+}\n")
        (self.directory / "next").replace(self.directory / "offset")

    def environment(self, changes):
        members = "".join(f"{name} = {json.dumps(value)}\n" for name, value in self.rig.settings.items())
        (self.directory / "providers.toml").write_text(f"[hsm]\n{members}")
        return {name: value for name, value in (self.env | self.rig.env | changes).items() if value is not None}

    def start(self, **env):
        home = self.directory / f"server-{secrets.token_hex(4)}"
        home.mkdir()
        return self.stack.enter_context(Service(home, env=self.environment(env)))

    def run(self, *arguments, status=0, **env):
        """Gives standard output, with standard error too if the command is to fail."""
        env = self.environment({"POLICY_KEYS_LOG_LEVEL": None} | env)
        ran = subprocess.run([BINARY, *arguments], cwd=self.directory, env=env, capture_output=True, timeout=60)
        out, error = ran.stdout.decode(), ran.stderr.decode()
        self.said.append(out + error)
        assert ran.returncode == status, out + error
        return out + error if status else out

    def logs(self):
        return "".join([*self.said, *(log.read_text() for log in self.directory.glob("server-*/service.log"))])


@pytest.fixture(scope="session")
def shared_openbao(tmp_path_factory):
    with running_openbao(tmp_path_factory.mktemp("bao")) as bao:
        yield bao


@pytest.fixture(scope="session")
def shared_ministack(tmp_path_factory):
    port, home = free_port(), tmp_path_factory.mktemp("ministack")
    # By default it listens on every address, opens further ports, and looks for Docker.
    env = {"GATEWAY_PORT": str(port), "BIND_HOST": "127.0.0.1", "SFTP_ENABLED": "0", "IOT_MTLS_ENABLED": "0"}
    env |= {"DOCKER_HOST": f"unix://{home}/missing", "HOME": str(home), "TMPDIR": str(home), "LOG_LEVEL": "ERROR"}
    env["AWS_EC2_METADATA_DISABLED"] = "true"
    with subprocess.Popen([Path(sys.executable).parent / "ministack"], cwd=home, env=env) as server:
        try:
            wait_for(lambda: server.poll() is not None or is_listening(port))
            yield port
        finally:
            server.kill()


@pytest.fixture(params=RIGS)
def rig(request, tmp_path_factory):
    # A short path, since that of a Unix socket is limited.
    rig = RIGS[request.param](tmp_path_factory.mktemp("rig"), request)
    yield rig
    rig.kill()


@pytest.fixture
def site(rig):
    """Whatever a test does, no PIN or token may reach a log or a command's output."""
    with ExitStack() as stack:
        installation = Installation(rig, stack)
        yield installation
    assert [secret for secret in rig.secrets if secret in installation.logs()] == []
