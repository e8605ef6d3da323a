"""Our certificates and requests, as OpenSSL and Go read them."""

import subprocess

import pytest
import requests
from conftest import MASTER_KEY, build_go, wait_for
from provider_rigs import only

SUBJECT = r"CN=Müller\, \"Söhne\" 鍵,OU=a\+b,OU=keys,O=Acme,C=DE"
COMMON_NAME = 'Müller, "Söhne" 鍵'


@pytest.fixture(scope="module")
def go_certificate():
    return build_go("go_certificate")


def output(*command, stdin="", cwd=None):
    ran = subprocess.run(command, input=stdin, cwd=cwd, text=True, capture_output=True, check=False)
    assert ran.returncode == 0, ran.stderr
    return ran.stdout + ran.stderr


def check_with_openssl_and_go(service, key, directory, go_certificate):
    path = f"keysets/{key['alg']}/keys/{key['kid']}"

    def download(name):
        return requests.get(f"{service.url}/v1/{path}/{name}", headers={"api-key": MASTER_KEY}, timeout=60).text

    def openssl(arguments, stdin=""):
        return output("openssl", *arguments.split(), stdin=stdin, cwd=directory)

    show_subject = "-noout -subject -nameopt RFC2253,-esc_msb"
    certificate = download("certificate.pem")
    (directory / "own.pem").write_text(certificate)
    assert openssl("verify -x509_strict -check_ss_sig -no_check_time -CAfile own.pem own.pem") == "own.pem: OK\n"
    assert openssl(f"x509 {show_subject}", certificate) == f"subject={SUBJECT}\n"
    assert openssl("x509 -noout -pubkey", certificate) == download("publicKey.pem")
    assert output(go_certificate, stdin=certificate) == COMMON_NAME

    request = service.post(f"{path}/certificateRequest", subject=SUBJECT, dnsNames=["login.example"])["csr"]
    assert "verify OK" in openssl("req -noout -verify", request)
    assert openssl(f"req {show_subject}", request) == f"subject={SUBJECT}\n"
    openssl("req -x509 -newkey ed25519 -nodes -keyout ca.key -out ca.pem -subj /CN=Authority")
    openssl("x509 -req -CA ca.pem -CAkey ca.key -copy_extensions copy -out issued.pem", request)
    assert "DNS:login.example" in openssl("x509 -in issued.pem -noout -ext subjectAltName")
    chain = [(directory / name).read_text() for name in ("issued.pem", "ca.pem")]
    attached = service.call("PUT", f"{path}/certificate", certificate="".join(reversed(chain)))
    assert (attached["kid"], attached["certificate"]["issuer"]) == (key["kid"], "CN=Authority")
    assert attached["certificate"]["subject"] == SUBJECT
    assert download("certificate.pem") == "".join(chain)


def test_openssl_and_go_take_the_certificate_and_the_request_of_each_type_of_key(service, tmp_path, go_certificate):
    for alg in ["RS256", "PS512", "ES256", "ES384", "ES512", "EdDSA", "RSA-OAEP-256", "ECDH-ES"]:
        service.post("keysets", id=alg, certificate={"subject": SUBJECT})
        key = service.post(f"keysets/{alg}/generateKey", use="enc" if "-" in alg else "sig", alg=alg)
        check_with_openssl_and_go(service, key, tmp_path, go_certificate)


def test_a_key_in_a_provider_signs_its_certificate_and_its_request(site, rig, tmp_path, go_certificate):
    service = site.start()
    algorithms = [alg for alg in rig.algorithms if alg in ("PS256", "ES256", "ES512", "EdDSA")]
    for alg in algorithms:
        settings = {"provider": "hsm", "certificate": {"subject": SUBJECT}}
        service.post("keysets?dryRun=true", id=alg, rotation={"everySeconds": 3600, "alg": alg}, **settings)
        service.post("keysets", id=alg, **settings)
        key = service.post(f"keysets/{alg}/generateKey", use="sig", alg=alg)
        check_with_openssl_and_go(service, key, tmp_path, go_certificate)
    assert len(rig.keys()) == len(algorithms)


@only("pkcs11")
def test_rotation_in_a_provider_gives_each_key_a_certificate_and_leaves_no_key_over(site, rig):
    service = site.start()
    rotation = {"everySeconds": 3600, "alg": "ES256"}
    service.post("keysets", id="tokens", provider="hsm", certificate={"subject": "CN=hsm"}, rotation=rotation)
    site.skip(3600)
    keys = wait_for(lambda: len(keys := service.call("GET", "keysets/tokens/keys")["value"]) == 3 and keys)
    assert [key["certificate"]["subject"] for key in keys] == ["CN=hsm"] * 3
    assert rig.keys() == {key["reference"] for key in keys}
    assert service.refusal("POST", "keysets", id="pq", provider="hsm", rotation=rotation | {"alg": "ML-DSA-65"})[
        :2
    ] == (
        400,
        "unsupportedKey",
    )
