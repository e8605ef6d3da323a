"""The service and its peers, each as a process on loopback."""

import base64
import json
import os
import re
import secrets
import socket
import subprocess
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import jwt
from cryptography.hazmat.primitives.serialization import load_pem_public_key
from load import Request

ROOT = Path(__file__).resolve().parents[1]
BINARY = ROOT / "target/dist/policy-keys"
CLAIMS = {"sub": "248289761001", "aud": "https://api.example", "scope": "orders.read orders.write"}
KEYS = ROOT / "tests/fixtures/keys"
CORES = len(os.sched_getaffinity(0))
TOKEN = secrets.token_hex(20)


@dataclass
class Server:
    url: str
    pid: int
    start_seconds: float

    def status(self, field: str) -> float:
        return int(re.findall(rf"{field}:\s+(\d+)", Path(f"/proc/{self.pid}/status").read_text())[0])

    def megabytes(self, field: str = "VmRSS") -> float:
        return self.status(field) / 1024


def free_address() -> str:
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return f"127.0.0.1:{listener.getsockname()[1]}"


@contextmanager
def running(command: list[str], url: str, probe: str, home: Path, **env: str) -> Iterator[Server]:
    started = time.monotonic()
    with (home / "log").open("a") as log:
        process = subprocess.Popen(command, cwd=home, env={"HOME": str(home), **env}, stdout=log, stderr=log)
    try:
        while True:
            try:
                Request(url + probe).raw()
                break
            except OSError:
                if process.poll() is not None or time.monotonic() > started + 60:
                    raise RuntimeError(f"{command[0]} did not start: {(home / 'log').read_text()[-2000:]}") from None
                time.sleep(0.005)
        yield Server(url, process.pid, time.monotonic() - started)
    finally:
        process.terminate()
        process.wait()


def token_request(url: str, client: str, secret: str, scope: str, jwks: Any) -> Request:
    """OAuth's client_credentials grant, whose token must verify with one of `jwks`."""
    basic = base64.b64encode(f"{client}:{secret}".encode()).decode()
    headers = {"Authorization": f"Basic {basic}", "Content-Type": "application/x-www-form-urlencoded"}

    def verifies(response: Any) -> bool:
        token = response["access_token"]
        key = jwt.PyJWKSet.from_dict(jwks)[jwt.get_unverified_header(token)["kid"]]
        return bool(jwt.decode(token, key, ["ES256"], options={"verify_aud": False})["sub"])

    return Request(url, headers, f"grant_type=client_credentials&scope={scope}", verifies)


class PolicyKeys:
    """With its default logging and metrics. Signing uses a keyset key, as a service would."""

    def __init__(self, server: Server) -> None:
        self.server = server

    @staticmethod
    @contextmanager
    def start(home: Path, env: dict[str, str] | None = None, **settings: str) -> Iterator["PolicyKeys"]:
        home.mkdir(exist_ok=True)
        address = free_address()
        settings |= {"listen": address, "master_key": TOKEN}
        variables = {f"POLICY_KEYS_{name.upper()}": value for name, value in settings.items()} | (env or {})
        url = f"{'https' if 'tls_cert' in settings else 'http'}://{address}"
        with running([str(BINARY)], url, "/readyz", home, **variables) as server:
            yield PolicyKeys(server)

    def admin(self, path: str, body: Any = None) -> Request:
        return Request(f"{self.server.url}/v1/{path}", {"api-key": TOKEN}, body)

    def create_rotating(self, keyset: str, alg: str, **settings: Any) -> None:
        self.admin("keysets", {"id": keyset, "rotation": {"everySeconds": 86400, "alg": alg}, **settings}).send()

    def jwks(self, keyset: str, *parts: str) -> Request:
        keys = [key for name in (keyset, *parts) for key in self.admin(f"keysets/{name}").send()["keys"]]
        kids = {key["kid"] for key in keys if key["status"] == "enabled"}
        url = f"{self.server.url}/oidc/{keyset}/.well-known/jwks.json"
        return Request(url, is_right=lambda jwks: {key["kid"] for key in jwks["keys"]} == kids)

    def active_key(self, keyset: str) -> Request:
        kid = self.jwks(keyset).send()["keys"][0]["kid"]
        return self._as_a_service(keyset, "getActiveKey", None, lambda key: bool(key["kid"] == kid))

    def sign(self, keyset: str) -> Request:
        return self._as_a_service(keyset, "sign", {"claims": CLAIMS}, self._verifier(keyset))

    def sign_batch(self, keyset: str, count: int) -> Request:
        verifies, body = self._verifier(keyset), {"items": [{"claims": CLAIMS}] * count}
        return self._as_a_service(keyset, "signBatch", body, lambda batch: sum(map(verifies, batch["value"])) == count)

    def verify(self, keyset: str) -> Request:
        body = {"token": self.sign(keyset).send()["token"], "audience": CLAIMS["aud"]}
        return self._as_a_service(keyset, "verify", body, lambda verdict: verdict["valid"] is True)

    def limited_key(self, keyset: str) -> str:
        claims = {
            "sub": {"value": CLAIMS["sub"]},
            "aud": {"value": CLAIMS["aud"]},
            "scope": {"oneOf": CLAIMS["scope"].split()},
        }
        key = {"kind": "keyset", "keyset": keyset, "name": "limited", "limits": {"claims": claims}}
        return str(self.admin("access-keys", key).send()["key"])

    def token(self, keyset: str, key: str) -> Request:
        url = f"{self.server.url}/v1/keysets/{keyset}/token"
        return token_request(url, "client", key, "orders.read", self.jwks(keyset).send())

    def sign_input(self, keyset: str, key: str) -> Request:
        header = {"alg": "ES256", "typ": "JWT", "kid": self.active_key(keyset).send()["kid"]}
        parts = [header, {**CLAIMS, "exp": int(time.time()) + 3600}]
        text = ".".join(jwt.utils.base64url_encode(json.dumps(part).encode()).decode() for part in parts)
        return replace(self.sign(keyset), headers={"api-key": key}, body={"signingInput": text})

    def _as_a_service(self, keyset: str, call: str, body: Any, is_right: Callable[[Any], bool]) -> Request:
        headers = {"api-key": self.admin(f"keysets/{keyset}/access-keys/default").send()["key"]}
        return Request(f"{self.server.url}/v1/keysets/{keyset}/{call}", headers, body, is_right)

    def _verifier(self, keyset: str) -> Callable[[Any], bool]:
        key = jwt.PyJWK(self.jwks(keyset).send()["keys"][0])
        return lambda signed: CLAIMS.items() <= jwt.decode(signed["token"], key, audience=CLAIMS["aud"]).items()


class OpenBao:
    """In dev mode, so in memory and with no audit device."""

    def __init__(self, server: Server) -> None:
        self.server = server
        self.root("sys/mounts/transit", {"type": "transit"})
        self.root("transit/keys/RS256", {"type": "rsa-2048"})
        self.root("transit/keys/ES256", {"type": "ecdsa-p256"})
        self.root("identity/oidc/key/k", {"allowed_client_ids": ["*"]})
        self.root("identity/oidc/role/r", {"key": "k"})
        policy = 'path "transit/sign/*" { capabilities = ["update"] } path "transit/keys/*" { capabilities = ["read"] }'
        self.root("sys/policies/acl/signer", {"policy": policy})
        self.root("sys/auth/approle", {"type": "approle"})
        self.root("auth/approle/role/signer", {"token_policies": ["signer"]})
        role = self.root("auth/approle/role/signer/role-id")["data"]["role_id"]
        secret = self.root("auth/approle/role/signer/secret-id", {})["data"]["secret_id"]
        self.approle: str = self.root("auth/approle/login", {"role_id": role, "secret_id": secret})["auth"][
            "client_token"
        ]

    @staticmethod
    @contextmanager
    def start(binary: str, home: Path) -> Iterator["OpenBao"]:
        home.mkdir()
        address = free_address()
        command = [binary, "server", "-dev", "-dev-no-store-token", f"-dev-listen-address={address}"]
        with running(command, f"http://{address}", "/v1/sys/health", home, BAO_DEV_ROOT_TOKEN_ID=TOKEN) as server:
            while "Root Token" not in (home / "log").read_text():
                Request(f"{server.url}/v1/sys/health").raw()
            yield OpenBao(server)

    def root(self, path: str, body: Any = None) -> Any:
        return Request(f"{self.server.url}/v1/{path}", {"X-Vault-Token": TOKEN}, body).send()

    def jwks(self) -> Request:
        return Request(
            f"{self.server.url}/v1/identity/oidc/.well-known/keys", is_right=lambda jwks: len(jwks["keys"]) == 2
        )

    def token(self) -> Request:
        """From the OIDC provider of the identity engine, with ES256."""
        self.root("identity/oidc/key/clients", {"allowed_client_ids": ["*"], "algorithm": "ES256"})
        self.root("identity/oidc/client/app", {"key": "clients", "client_credentials": True})
        client = self.root("identity/oidc/client/app")["data"]
        url = f"{self.server.url}/v1/identity/oidc/provider/default"
        jwks = Request(f"{url}/.well-known/keys").send()
        return token_request(f"{url}/token", client["client_id"], client["client_secret"], "openid", jwks)

    def sign(self, alg: str, token: str, count: int = 1) -> Request:
        public = load_pem_public_key(self.root(f"transit/keys/{alg}")["data"]["keys"]["1"]["public_key"].encode())
        message = jwt.utils.base64url_encode(json.dumps(CLAIMS).encode())
        item = {"input": base64.b64encode(message).decode()}
        body = {"marshaling_algorithm": "jws", "signature_algorithm": "pkcs1v15"}

        def verifies(answer: Any) -> bool:
            results = answer["data"].get("batch_results", [answer["data"]])
            signatures = [jwt.utils.base64url_decode(result["signature"].split(":")[2]) for result in results]
            return sum(jwt.get_algorithm_by_name(alg).verify(message, public, each) for each in signatures) == count

        content = item if count == 1 else {"batch_input": [item] * count}
        return Request(
            f"{self.server.url}/v1/transit/sign/{alg}", {"X-Vault-Token": token}, {**body, **content}, verifies
        )


@contextmanager
def nginx(binary: str, home: Path, jwks: bytes, tls_cert: str = "", tls_key: str = "") -> Iterator[Request]:
    """Tuned for a static file: a worker for each core, no access log, the file kept open."""
    home.mkdir()
    address = free_address()
    (home / "jwks.json").write_bytes(jwks)
    paths = "".join(f"{name}_temp_path {home};" for name in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi"))
    url = f"{'https' if tls_cert else 'http'}://{address}"
    tls = f"ssl; ssl_protocols TLSv1.3; ssl_certificate {tls_cert}; ssl_certificate_key {tls_key}" if tls_cert else ""
    (home / "nginx.conf").write_text(f"""
        daemon off; worker_processes auto; pid {home}/pid; events {{}}
        http {{
            access_log off; keepalive_requests 100000000; open_file_cache max=10; default_type application/json; {paths}
            server {{
                listen {address} {tls}; root {home};
                add_header Cache-Control "public, max-age=30"; add_header Access-Control-Allow-Origin *;
            }}
        }}""")
    with running([binary, "-e", "stderr", "-c", f"{home}/nginx.conf"], url, "/jwks.json", home) as server:
        yield Request(f"{server.url}/jwks.json", is_right=lambda answer: bool(answer == json.loads(jwks)))


def openssl_rate(algorithm: str, column: str, seconds: int) -> float:
    command = f"openssl speed -seconds {seconds} -multi {CORES} {algorithm}"
    lines = subprocess.check_output(command.split(), stderr=subprocess.DEVNULL, text=True).splitlines()
    titles = next(line for line in lines if column in line).split()
    return float(lines[-1].split()[titles.index(column) - len(titles)])
