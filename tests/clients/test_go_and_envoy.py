"""Verifiers that forgive less than jose and PyJWT do."""

import base64
import json
import subprocess
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest
import requests
from conftest import build_go
from envoy_rig import guarded_api


@pytest.fixture(scope="module")
def go_oidc():
    binary = build_go("go_verifier")

    @contextmanager
    def running(issuer):
        with subprocess.Popen([binary, issuer], stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, env={}) as go:

            def verify(token):
                print(token, file=go.stdin, flush=True)
                return go.stdout.readline().strip()

            yield verify

    return running


def sign(service):
    return service.post("keysets/default/sign", claims={"sub": "ada", "aud": "api"})["token"]


def test_go_oidc_verifies_across_a_rotation(service, go_oidc):
    with go_oidc(f"{service.url}/oidc/default") as verify:
        before = sign(service)
        assert verify(before) == "ok"
        service.post("keysets/default/rotate")
        assert [verify(before), verify(sign(service))] == ["ok", "ok"]
        assert verify(before[:-6] + "AAAAAA") != "ok"


def test_go_oidc_fails_after_the_change_of_algorithm_that_was_announced(service, go_oidc):
    with go_oidc(f"{service.url}/oidc/default") as verify:
        assert verify(sign(service)) == "ok"
        key = service.post("keysets/default/generateKey", use="sig", alg="ES256", nbf=service.now())
        assert "algorithmChange" in [warning["code"] for warning in key["warnings"]]
        assert "unsupported algorithm" in verify(sign(service))


def with_a_bad_printable_string(der):
    """The subject's UTF8String "a_b" becomes a PrintableString, which may not hold "_"."""
    return der.replace(b"\x0c\x03a_b", b"\x13\x03a_b")


# The issuer's curve, options for its key, options for its certificate, and a change to that.
UNREADABLE = {
    "explicit parameters": ("prime256v1", "-param_enc explicit", "", bytes),
    "not a NIST curve": ("secp256k1", "", "", bytes),
    "compressed point": ("prime256v1", "-conv_form compressed", "", bytes),
    "negative serial number": ("prime256v1", "", "-set_serial -5", bytes),
    "bad PrintableString": ("prime256v1", "", "", with_a_bad_printable_string),
}


@contextmanager
def publishing(jwks):
    """An issuer that publishes this set."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_response(200)
            self.end_headers()
            self.wfile.write(json.dumps(jwks | {"issuer": issuer, "jwks_uri": issuer}).encode())

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        issuer = f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield issuer
        server.shutdown()


@pytest.mark.parametrize("kind", UNREADABLE)
def test_go_oidc_verifies_beside_a_certificate_that_the_jwks_leaves_out(service, go_oidc, tmp_path, kind):
    curve, key_options, certificate_options, spoil = UNREADABLE[kind]

    def openssl(line):
        return subprocess.check_output(["openssl", *line.split()], cwd=tmp_path, stderr=subprocess.DEVNULL)

    openssl(f"ecparam -genkey -noout -name {curve} -out plain.key")
    openssl(f"ec -in plain.key {key_options} -out ca.key")
    openssl(f"req -x509 -key ca.key -subj /CN=a_b {certificate_options} -out ca.pem")
    openssl("ecparam -genkey -noout -name prime256v1 -out leaf.key")
    openssl("req -x509 -key leaf.key -subj /CN=leaf -CA ca.pem -CAkey ca.key -days 90 -out leaf.pem")
    chain = [base64.b64encode(spoil(openssl(f"x509 -in {name}.pem -outform der"))).decode() for name in ("leaf", "ca")]
    pem = "".join(f"-----BEGIN CERTIFICATE-----\n{each}\n-----END CERTIFICATE-----\n" for each in chain)
    file = pem + (tmp_path / "leaf.key").read_text()
    key = service.post("keysets/default/importKey", key=file, nbf=service.now() + 30 * 86400)
    assert "certificateNotPublished" in [warning["code"] for warning in key["warnings"]]
    assert key["x5c"] == chain

    with go_oidc(f"{service.url}/oidc/default") as verify:
        assert verify(sign(service)) == "ok"
    # With the chain in it, the same set fails. Go takes a negative serial number before version 1.23.
    if kind != "negative serial number":
        with publishing(service.call("GET", "keysets/default")) as issuer, go_oidc(issuer) as verify:
            token = service.post("keysets/default/sign", claims={"aud": "api", "iss": issuer})["token"]
            assert "x509" in verify(token)


def test_envoy_verifies_across_a_rotation_from_its_cached_jwks(service):
    def status(token):
        headers = {"Authorization": f"Bearer {token}"}
        return requests.get(f"http://127.0.0.1:{port}/", headers=headers, timeout=60).status_code

    with guarded_api(service, "default", "api") as port:
        before = sign(service)
        assert status(before) == 200
        service.post("keysets/default/rotate")
        assert [status(before), status(sign(service)), status(before[:-6] + "AAAAAA")] == [200, 200, 401]
