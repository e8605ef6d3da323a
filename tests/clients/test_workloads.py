"""The manual's table of issuers. OpenBao is real, and every other issuer is a mock."""

import json
import re
import ssl
import threading
import time
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import urlsplit

import jwt
import pytest
import requests
from conftest import MASTER_KEY, ROOT, Service, running_openbao
from cryptography.hazmat.primitives.asymmetric import rsa
from test_tls import DIRECT, Issued
from test_tls import ROOT as AUTHORITY

PAGE = "docs/guides/workloads.md"
ROWS = re.findall(r"^\| ([\w ]+) \| `(https.*?)` \| `(.*?)` \| `(.*?)` \|$", (ROOT / PAGE).read_text(), re.MULTILINE)
RULES = {name: {"issuer": iss, "audience": aud, "match": json.loads(match)} for name, iss, aud, match in ROWS}
KEY = rsa.generate_private_key(65537, 2048)
# Like Entra's, it names no algorithm.
JWKS = {"keys": [jwt.algorithms.RSAAlgorithm.to_jwk(KEY.public_key(), as_dict=True) | {"kid": "a", "use": "sig"}]}

# The claims of the workload that the row is for, and those in which a neighbour on the same platform differs.
PLATFORMS = {
    "Kubernetes": (
        {
            "aud": ["policy-keys"],
            "sub": "system:serviceaccount:shop:billing",
            "kubernetes.io": {"namespace": "shop", "pod": {"name": "billing-1"}, "serviceaccount": {"name": "billing"}},
        },
        {"sub": "system:serviceaccount:shop2:billing", "kubernetes.io": {"namespace": "shop2"}},
    ),
    "GitHub Actions": (
        {
            "aud": "policy-keys",
            "sub": "repo:acme/app:ref:refs/heads/main",
            "repository": "acme/app",
            "repository_id": "74",
            "ref": "refs/heads/main",
            "ref_protected": "true",
        },
        {"sub": "repo:acme/app:pull_request", "ref": "refs/pull/27/merge"},
    ),
    "Entra ID": (
        {"aud": "API-CLIENT-ID", "sub": "CALLER-OBJECT-ID", "oid": "CALLER-OBJECT-ID", "tid": "TENANT", "ver": "2.0"},
        {"sub": "OTHER", "oid": "OTHER", "roles": ["Owner"]},
    ),
    "Keycloak": (
        {
            "aud": ["policy-keys", "account"],
            "sub": "5f1c2a70-0000-4000-8000-000000000000",
            "azp": "billing",
            "realm_access": {"roles": ["offline_access", "token-signer"]},
        },
        {"realm_access": {"roles": ["offline_access"]}, "resource_access": {"app": {"roles": ["token-signer"]}}},
    ),
    "Okta": (
        {"aud": "api://default", "sub": "CLIENT-ID", "cid": "CLIENT-ID", "scp": ["orders", "tokens.sign"], "ver": 1},
        {"scp": ["orders"]},
    ),
    "Auth0": (
        {"aud": "https://keys.example", "sub": "CLIENT-ID@clients", "azp": "CLIENT-ID", "scope": "orders tokens.sign"},
        {"sub": "auth0|123456"},
    ),
    "Google": (
        {
            "aud": "policy-keys",
            "sub": "107691503500061507151",
            "email": "billing@acme.iam.gserviceaccount.com",
            "email_verified": True,
        },
        {"email_verified": False},
    ),
}


def token_of(issuer, claims):
    now = int(time.time())
    return jwt.encode(claims | {"iss": issuer, "iat": now, "nbf": now, "exp": now + 600}, KEY, "RS256", {"kid": "a"})


@contextmanager
def mock_issuer(path, tls=None):
    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            discovery = {"issuer": issuer, "jwks_uri": f"{origin}/keys"}
            document = {f"{path.rstrip('/')}/.well-known/openid-configuration": discovery, "/keys": JWKS}[self.path]
            body = json.dumps(document).encode()
            self.send_response(200)
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(body)

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        origin = f"{'https://localhost' if tls else 'http://127.0.0.1'}:{server.server_port}"
        issuer = origin + path
        if tls:
            server.socket = tls.wrap_socket(server.socket, server_side=True)
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield issuer
        server.shutdown()


def trust(service, rule, name="workload"):
    limits = {"claims": {"sub": {"from": "sub"}}}
    service.call("PUT", f"trust-rules/{name}", **rule, role="Signer:default", limits=limits)


def sign(service, token):
    """The subject of the token that the bearer gets, or else the status."""
    headers = {"Authorization": f"Bearer {token}"}
    answer = requests.post(f"{service.url}/v1/keysets/default/sign", json={"claims": {}}, headers=headers, timeout=60)
    if not answer.ok:
        return answer.status_code
    return service.post("keysets/default/verify", token=answer.json()["token"])["claims"]["sub"]


def test_every_row_of_the_table_is_tried():
    assert RULES.keys() == {*PLATFORMS, "OpenBao"}


@pytest.mark.parametrize("platform", PLATFORMS)
def test_a_row_lets_in_its_workload_and_not_a_neighbour(service, platform):
    claims, of_neighbour = PLATFORMS[platform]
    with mock_issuer(urlsplit(RULES[platform]["issuer"]).path) as issuer:
        trust(service, RULES[platform] | {"issuer": issuer})
        assert sign(service, token_of(issuer, claims)) == claims["sub"]
        assert sign(service, token_of(issuer, claims | of_neighbour)) == 403


def test_a_rules_certificate_authority_is_the_only_one_that_it_trusts(tmp_path):
    (tmp_path / "issuer.pem").write_bytes(DIRECT.pem + DIRECT.private())
    (tmp_path / "system.pem").write_bytes(AUTHORITY.pem)
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(tmp_path / "issuer.pem")
    claims, _ = PLATFORMS["Kubernetes"]
    env = {"POLICY_KEYS_MASTER_KEY": MASTER_KEY, "POLICY_KEYS_LISTEN": "127.0.0.1:0", "SSL_CERT_FILE": "system.pem"}
    with mock_issuer("", tls) as issuer, Service(tmp_path, env=env) as service:
        for authority, expected in [
            (None, claims["sub"]),
            (Issued("another").pem.decode(), 503),
            ("\ufeff" + AUTHORITY.pem.decode().replace("\n", "\r\n"), claims["sub"]),
        ]:
            trust(service, RULES["Kubernetes"] | {"issuer": issuer, "caCertificate": authority})
            assert sign(service, token_of(issuer, claims)) == expected


def test_a_real_openbao_issues_the_workload_token(service, tmp_path):
    def workload_of(team):
        bao(f"auth/approle/role/{team}", token_policies="identity")
        role_id = bao(f"auth/approle/role/{team}/role-id")["data"]["role_id"]
        secret_id = bao(f"auth/approle/role/{team}/secret-id", ttl=600)["data"]["secret_id"]
        login = bao("auth/approle/login", role_id=role_id, secret_id=secret_id)["auth"]
        bao(f"identity/entity/id/{login['entity_id']}", metadata={"team": team})
        return login["entity_id"], bao("identity/oidc/token/keys", login["client_token"])["data"]["token"]

    with running_openbao(tmp_path) as bao:
        bao("sys/auth/approle", type="approle")
        bao("sys/policies/acl/identity", policy='path "identity/oidc/token/*" { capabilities = ["read"] }')
        bao("identity/oidc/key/signing", allowed_client_ids="*")
        template = '{"workload": {"team": {{identity.entity.metadata.team}} } }'
        bao("identity/oidc/role/keys", key="signing", client_id="policy-keys", ttl=600, template=template)

        rule = RULES["OpenBao"]
        trust(service, rule | {"issuer": rule["issuer"].replace("https://bao.example", f"http://127.0.0.1:{bao.port}")})
        entity, token = workload_of("shop")
        assert sign(service, token) == entity
        assert sign(service, workload_of("other")[1]) == 403
