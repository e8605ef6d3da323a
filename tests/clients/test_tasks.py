"""Follows the manual's task pages command by command, and checks what each promises."""

import base64
import json
import shutil

import jwt
import pytest
from conftest import BINARY, KEYS, PASSWORD, blocks, run
from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import rsa
from jwt.algorithms import RSAAlgorithm


@pytest.fixture
def shell(service, tmp_path):
    """Runs commands beside the service's data dir."""
    (tmp_path / "bin").mkdir()
    (tmp_path / "bin/policy-keys").symlink_to(BINARY)
    return lambda commands, **variables: run("sh", commands, tmp_path, **variables).strip()


def verifies(service, keyset, token):
    """As a relying party that has just fetched the JWKS."""
    try:
        key = jwt.PyJWKClient(f"{service.url}/oidc/{keyset}/.well-known/jwks.json").get_signing_key_from_jwt(token)
    except jwt.PyJWKClientError:
        return False
    return bool(jwt.decode(token, key))


def test_renewing_rolling_back_revoking_and_changing_the_algorithm(service, shell, tmp_path):
    start, renew, roll_back = blocks("docs/guides/renewing.md", "sh")
    revoke = "".join(blocks("docs/operations/leaks.md", "sh")[:2])
    change_by_hand, change_the_policy = blocks("docs/guides/changing-the-algorithm.md", "sh")
    shutil.copy(KEYS / "chain.p12", tmp_path / "signing.pfx")
    (tmp_path / "password.txt").write_text(f"{PASSWORD}\n")
    shell("openssl req -x509 -newkey rsa:2048 -nodes -keyout new.key -out new.pem -subj /CN=new -days 365")
    shell("openssl pkcs12 -export -inkey new.key -in new.pem -out renewal.pfx -passout file:password.txt")

    def active(keyset="tokens", in_days=0):
        return service.call("GET", f"keysets/{keyset}/getActiveKey?at={service.now() + in_days * 86400}")

    shell(start)
    first, token = active(), shell("policy-keys sign tokens")
    shell(renew)
    assert (active()["kid"], active(in_days=3)["certificate"]["subject"]) == (first["kid"], "CN=new")
    shell("policy-keys key rotate tokens")
    shell(roll_back, KID=first["kid"])
    assert active()["kid"] == first["kid"] and verifies(service, "tokens", token)
    shell(revoke, KID=first["kid"])
    assert not verifies(service, "tokens", token) and verifies(service, "tokens", shell("policy-keys sign tokens"))
    assert "ES256" in shell(change_by_hand)
    shell(change_the_policy)
    for keyset in ("tokens", "default"):
        assert [active(keyset, days)["alg"] for days in (1, 91)] == ["RS256", "ES256"]


def test_managing_from_ci(service, shell, tmp_path):
    [file], (review, apply, watch) = (blocks("docs/guides/settings-in-git.md", language) for language in ("toml", "sh"))
    (tmp_path / "keys.toml").write_text(file)
    assert "create keyset tokens" in shell(review)
    assert service.refusal("GET", "keysets/tokens")[0] == 404
    shell(apply)
    assert shell(watch) == ""
    billing = shell("policy-keys access-key show billing")
    assert service.refusal("POST", "keysets/tokens/sign", billing, claims={"sub": "admin"})[1] == "claimNotAllowed"
    service.call("PATCH", "keysets/tokens", maxTokenLifetimeSeconds=60)
    with pytest.raises(AssertionError, match="1m -> 1h"):
        shell(watch)


def test_a_client_assertion_for_entra_verifies_from_the_downloaded_certificate(shell, tmp_path):
    self_signed, request, attach, assertion = blocks("docs/guides/certificates.md", "sh")

    def check(issuer):
        token = shell(assertion, TENANT="tenant", CLIENT_ID="client").splitlines()[-1]
        certificate = x509.load_pem_x509_certificate((tmp_path / "certificate.pem").read_bytes())
        assert certificate.issuer.rfc4514_string() == issuer
        header = jwt.get_unverified_header(token)
        thumbprint = base64.urlsafe_b64encode(certificate.fingerprint(hashes.SHA256())).rstrip(b"=").decode()
        assert (header["typ"], header["x5t#S256"]) == ("JWT", thumbprint)
        audience = "https://login.microsoftonline.com/tenant/oauth2/v2.0/token"
        expected = {"audience": audience, "issuer": "client", "subject": "client"}
        jwt.decode(token, certificate.public_key(), ["PS256"], {"require": ["exp", "iat", "nbf", "jti"]}, **expected)

    shell(self_signed)
    check("CN=billing,O=Acme")
    shell(request)
    shell("openssl req -x509 -newkey ed25519 -nodes -keyout ca.key -out ca.pem -subj /CN=Authority")
    shell("openssl x509 -req -in request.csr -CA ca.pem -CAkey ca.key -out issued.pem")
    shell(attach)
    check("CN=Authority")


def test_the_move_from_b2c_breaks_no_token_until_its_keys_are_retired(service, shell, tmp_path):
    join, retire = blocks("docs/guides/moving-from-b2c.md", "sh")
    key = rsa.generate_private_key(65537, 2048)
    public = RSAAlgorithm.to_jwk(key.public_key(), as_dict=True)
    # B2C publishes these members, and no `alg`.
    jwk = {"kid": "X5eXk4xy", "nbf": 1493763266, "use": "sig", "kty": "RSA", "e": public["e"], "n": public["n"]}
    (tmp_path / "b2c-jwks.json").write_text(json.dumps({"keys": [jwk]}))
    old = jwt.encode({"iss": "https://acme.b2clogin.com/tenant/v2.0/"}, key, "RS256", {"kid": jwk["kid"]})

    shell(join)
    new = shell("policy-keys sign tokens")
    assert verifies(service, "tokens", old) and verifies(service, "tokens", new)
    shell("policy-keys key rotate tokens")
    assert all(verifies(service, "tokens", token) for token in (old, new, shell("policy-keys sign tokens")))
    shell(retire)
    assert not verifies(service, "tokens", old) and verifies(service, "tokens", new)
