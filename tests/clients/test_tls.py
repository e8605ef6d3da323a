"""--tls-cert and --tls-key, as Python's TLS client sees them. It trusts the root alone."""

import signal
import socket
import ssl
import subprocess
from datetime import UTC, datetime, timedelta

import pytest
from conftest import BINARY, Service, wait_for
from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.serialization import (
    BestAvailableEncryption,
    Encoding,
    NoEncryption,
    PrivateFormat,
    pkcs12,
)

BOM = b"\xef\xbb\xbf"
SETTINGS = {"POLICY_KEYS_LISTEN": "127.0.0.1:0", "POLICY_KEYS_TLS_CERT": "cert", "POLICY_KEYS_TLS_KEY": "key"}


class Issued:
    def __init__(self, name, issuer=None):
        self.key = ec.generate_private_key(ec.SECP256R1())
        self.name = x509.Name.from_rfc4514_string(f"CN={name}")
        issuer, now = issuer or self, datetime.now(UTC)
        dates = now - timedelta(days=1), now + timedelta(days=1)
        builder = x509.CertificateBuilder(issuer.name, self.name, self.key.public_key(), x509.random_serial_number())
        builder = builder.not_valid_before(dates[0]).not_valid_after(dates[1])
        if name == "localhost":
            builder = builder.add_extension(x509.SubjectAlternativeName([x509.DNSName(name)]), critical=False)
        else:
            builder = builder.add_extension(x509.BasicConstraints(ca=True, path_length=None), critical=True)
        self.certificate = builder.sign(issuer.key, hashes.SHA256())
        self.pem, self.der = (self.certificate.public_bytes(encoding) for encoding in (Encoding.PEM, Encoding.DER))

    def private(self, encoding=Encoding.PEM):
        return self.key.private_bytes(encoding, PrivateFormat.PKCS8, NoEncryption())

    def pfx(self, encryption):
        return pkcs12.serialize_key_and_certificates(b"", self.key, self.certificate, [MIDDLE.certificate], encryption)


ROOT = Issued("root")
MIDDLE = Issued("intermediate", ROOT)
LEAF = Issued("localhost", MIDDLE)
DIRECT = Issued("localhost", ROOT)


def write(directory, certificate, key):
    (directory / "cert").write_bytes(certificate)
    (directory / "key").write_bytes(key)


def served(service):
    context = ssl.create_default_context(cadata=ROOT.der)
    with socket.create_connection(("127.0.0.1", int(service.url.rsplit(":", 1)[1]))) as connection:
        with context.wrap_socket(connection, server_hostname="localhost") as secured:
            return secured.getpeercert(binary_form=True)


FORMS = {
    "clean": (LEAF.pem + MIDDLE.pem, LEAF.private(), LEAF),
    "no newline between": (LEAF.pem.rstrip() + MIDDLE.pem, LEAF.private(), LEAF),
    "byte-order marks": (BOM + LEAF.pem + BOM + MIDDLE.pem, BOM + LEAF.private(), LEAF),
    "UTF-16": ((LEAF.pem + MIDDLE.pem).decode().encode("utf-16"), LEAF.private(), LEAF),
    "leaf last": (MIDDLE.pem + LEAF.pem, LEAF.private(), LEAF),
    "DER": (DIRECT.der, DIRECT.private(Encoding.DER), DIRECT),
    "PFX": (LEAF.pfx(NoEncryption()), LEAF.pfx(NoEncryption()), LEAF),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_the_files_gives_the_whole_chain(tmp_path, form):
    certificate, key, leaf = FORMS[form]
    write(tmp_path, certificate, key)
    with Service(tmp_path, env=SETTINGS) as service:
        assert served(service) == leaf.der


@pytest.mark.parametrize(
    ("certificate", "key", "cause"),
    [
        (LEAF.pem, DIRECT.private(), "no usable certificate for the key"),
        (LEAF.pem, LEAF.pem, "--tls-key: the file holds no private key"),
        (LEAF.private(), LEAF.private(), "--tls-cert: the file holds no certificate"),
        (LEAF.pfx(BestAvailableEncryption(b"secret")), LEAF.private(), "without a password"),
    ],
    ids=["another key", "no key", "no certificate", "encrypted"],
)
def test_a_bad_pair_is_named(tmp_path, certificate, key, cause):
    write(tmp_path, certificate, key)
    ran = subprocess.run([BINARY], cwd=tmp_path, env=SETTINGS, capture_output=True, text=True, timeout=60, check=False)
    assert ran.returncode == 1 and cause in ran.stderr, ran.stderr


def test_a_renewal_is_taken_up_with_or_without_sighup_and_a_bad_one_is_not(tmp_path):
    write(tmp_path, LEAF.pem + MIDDLE.pem, LEAF.private())
    with Service(tmp_path, env=SETTINGS) as service:
        write(tmp_path, DIRECT.pem, LEAF.private())
        service.process.send_signal(signal.SIGHUP)
        wait_for(lambda: "the old TLS certificate" in (tmp_path / "service.log").read_text())
        assert served(service) == LEAF.der

        write(tmp_path, DIRECT.pem, DIRECT.private())
        wait_for(lambda: served(service) == DIRECT.der)
