"""The service and its peers, each as a process on loopback."""

import base64
import json
import os
import re
import secrets
import socket
import subprocess
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jwt
from cryptography.hazmat.primitives.serialization import load_pem_public_key
from load import Request

ROOT = Path(__file__).resolve().parents[1]
CLAIMS = {"sub": "248289761001", "aud": "https://api.example", "scope": "orders.read orders.write"}
BATCH = 100
TOKEN = secrets.token_hex(20)


@dataclass
class Server:
    url: str
    pid: int
    start_seconds: float

    def megabytes(self, field: str = "VmRSS") -> float:
        return int(re.findall(rf"{field}:\s+(\d+)", Path(f"/proc/{self.pid}/status").read_text())[0]) / 1024


def free_address() -> str:
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return f"127.0.0.1:{listener.getsockname()[1]}"


@contextmanager
def running(command: list[str], address: str, probe: str, home: Path, **env: str) -> Iterator[Server]:
    started = time.monotonic()
    with (home / "log").open("a") as log:
        process = subprocess.Popen(command, cwd=home, env={"HOME": str(home), **env}, stdout=log, stderr=log)
    try:
        while True:
            try:
                Request(f"http://{address}{probe}").raw()
                break
            except OSError:
                if process.poll() is not None or time.monotonic() > started + 60:
                    raise RuntimeError(f"{command[0]} did not start: {(home / 'log').read_text()[-2000:]}") from None
                time.sleep(0.005)
        yield Server(f"http://{address}", process.pid, time.monotonic() - started)
    finally:
        process.terminate()
        process.wait()


class PolicyKeys:
    """With its default logging and metrics. Signing uses a keyset key, as a service would."""

    def __init__(self, server: Server) -> None:
        self.server = server

    @staticmethod
    @contextmanager
    def start(home: Path, **env: str) -> Iterator["PolicyKeys"]:
        home.mkdir(exist_ok=True)
        address = free_address()
        command = [str(ROOT / "target/release/policy-keys"), "--listen", address]
        with running(command, address, "/readyz", home, POLICY_KEYS_MASTER_KEY=TOKEN, **env) as server:
            yield PolicyKeys(server)

    def admin(self, path: str, body: Any = None) -> Request:
        return Request(f"{self.server.url}/v1/{path}", {"api-key": TOKEN}, body)

    def jwks(self, keyset: str) -> Request:
        kids = {key["kid"] for key in self.admin(f"keysets/{keyset}").send()["keys"]}
        url = f"{self.server.url}/oidc/{keyset}/.well-known/jwks.json"
        return Request(url, is_right=lambda jwks: {key["kid"] for key in jwks["keys"]} == kids)

    def use(self, keyset: str, call: str) -> Request:
        headers = {"api-key": self.admin(f"keysets/{keyset}/access-keys/default").send()["key"]}
        active = self.jwks(keyset).send()["keys"][0]
        url = f"{self.server.url}/v1/keysets/{keyset}/{call}"

        def verifies(signed: Any) -> bool:
            return CLAIMS.items() <= jwt.decode(signed["token"], jwt.PyJWK(active), audience=CLAIMS["aud"]).items()

        if call == "sign":
            return Request(url, headers, {"claims": CLAIMS}, verifies)
        if call == "signBatch":
            body = {"items": [{"claims": CLAIMS}] * BATCH}
            return Request(url, headers, body, lambda batch: sum(map(verifies, batch["value"])) == BATCH)
        return Request(url, headers, is_right=lambda key: bool(key["kid"] == active["kid"]))


class OpenBao:
    """In dev mode, so in memory and with no audit device."""

    def __init__(self, server: Server) -> None:
        self.server = server
        self.root("sys/mounts/transit", {"type": "transit"})
        self.root("transit/keys/RS256", {"type": "rsa-2048"})
        self.root("transit/keys/ES256", {"type": "ecdsa-p256"})
        self.root("identity/oidc/key/k", {"allowed_client_ids": ["*"]})
        self.root("identity/oidc/role/r", {"key": "k"})
        self.root("sys/policies/acl/signer", {"policy": 'path "transit/sign/*" { capabilities = ["update"] }'})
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
        with running(command, address, "/v1/sys/health", home, BAO_DEV_ROOT_TOKEN_ID=TOKEN) as server:
            while "Root Token" not in (home / "log").read_text():
                Request(f"{server.url}/v1/sys/health").raw()
            yield OpenBao(server)

    def root(self, path: str, body: Any = None) -> Any:
        return Request(f"{self.server.url}/v1/{path}", {"X-Vault-Token": TOKEN}, body).send()

    def jwks(self) -> Request:
        return Request(
            f"{self.server.url}/v1/identity/oidc/.well-known/keys", is_right=lambda jwks: len(jwks["keys"]) == 2
        )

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
def nginx(binary: str, home: Path, jwks: bytes) -> Iterator[Request]:
    """Tuned for a static file: a worker for each core, no access log, the file kept open."""
    home.mkdir()
    address = free_address()
    (home / "jwks.json").write_bytes(jwks)
    paths = "".join(f"{name}_temp_path {home};" for name in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi"))
    (home / "nginx.conf").write_text(f"""
        daemon off; worker_processes auto; pid {home}/pid; events {{}}
        http {{
            access_log off; keepalive_requests 100000000; open_file_cache max=10; default_type application/json; {paths}
            server {{
                listen {address}; root {home};
                add_header Cache-Control "public, max-age=30"; add_header Access-Control-Allow-Origin *;
            }}
        }}""")
    with running([binary, "-e", "stderr", "-c", f"{home}/nginx.conf"], address, "/jwks.json", home) as server:
        yield Request(f"{server.url}/jwks.json", is_right=lambda answer: bool(answer == json.loads(jwks)))


def openssl_rsa_rate(seconds: int) -> float:
    command = f"openssl speed -seconds {seconds} -multi {len(os.sched_getaffinity(0))} rsa2048"
    lines = subprocess.check_output(command.split(), stderr=subprocess.DEVNULL, text=True).splitlines()
    titles = next(line for line in lines if "sign/s" in line).split()
    return float(lines[-1].split()[titles.index("sign/s") - len(titles)])
