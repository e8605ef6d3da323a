"""ECDH-ES and ML-DSA, with jwcrypto and pyca/cryptography on the other side."""

import json

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import mldsa
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from jwcrypto import jwe, jwk, jws
from jwcrypto.common import base64url_decode, base64url_encode

CIPHERS = ["A128GCM", "A256GCM", "A128CBC-HS256", "A256CBC-HS512"]


def encryption_key(service, alg, crv):
    service.post("keysets", id="k", exportable=True, publishEncryptionKeys=True)
    service.post("keysets/k/generateKey", use="enc", alg=alg, crv=crv)
    return jwk.JWK(**service.jwks("k")["keys"][0])


@pytest.mark.parametrize("crv", ["P-256", "P-384", "P-521"])
def test_ecdh_es_goes_both_ways(service, crv):
    service.post("keysets", id="k", exportable=True, publishEncryptionKeys=True)
    for alg in ["ECDH-ES+A256KW", "ECDH-ES+A128KW", "ECDH-ES"]:
        kid = service.post("keysets/k/generateKey", use="enc", alg=alg, crv=crv)["kid"]
        public = jwk.JWKSet.from_json(json.dumps(service.jwks("k"))).get_key(kid)
        for parties in [{}, {"apu": "QWxpY2U", "apv": "Qm9i"}]:
            for enc in CIPHERS:
                theirs = jwe.JWE(b"hi", {"alg": alg, "enc": enc} | parties, recipient=public)
                assert service.post("keysets/k/decrypt", token=theirs.serialize(compact=True))["plaintext"] == "aGk"
            ours = jwe.JWE()
            token = service.post("keysets/k/encrypt", plaintext="aGk", header=parties)["token"]
            ours.deserialize(token, jwk.JWK(**service.post("keysets/k/exportActiveKey")))
            assert ours.payload == b"hi"


def test_a_point_off_the_curve_fails_as_anything_else_does(service):
    """Each token is whole for whoever takes its `epk` by its x alone, or by its numbers and not its `crv`."""
    public = encryption_key(service, "ECDH-ES", "P-256")
    header = {"alg": "ECDH-ES", "enc": "A256GCM"}
    agreed = jwe.JWA.keymgmt_alg("ECDH-ES").wrap(public, 256, None, header)
    epk = agreed["header"]["epk"]

    def token(**members):
        protected = base64url_encode(json.dumps(header | {"epk": epk | members}))
        sealed = AESGCM(agreed["cek"]).encrypt(bytes(12), b"hi", protected.encode())
        return ".".join([protected, *map(base64url_encode, [b"", bytes(12), sealed[:-16], sealed[-16:]])])

    assert service.post("keysets/k/decrypt", token=token())["plaintext"] == "aGk"
    y = base64url_decode(epk["y"])
    bad_tag = service.refusal("POST", "keysets/k/decrypt", token=token()[:-22] + "A" * 22)
    assert bad_tag[:2] == (400, "decryptionFailed")
    for members in [{"y": base64url_encode(y[:-1] + bytes([y[-1] ^ 1]))}, {"crv": "P-384"}]:
        assert service.refusal("POST", "keysets/k/decrypt", token=token(**members)) == bad_tag


@pytest.mark.parametrize("size", ["44", "65", "87"])
def test_ml_dsa_tokens_verify_and_its_keys_come_as_pkcs8(service, size):
    alg = f"ML-DSA-{size}"
    private = getattr(mldsa, f"MLDSA{size}PrivateKey").generate()
    pem = serialization.Encoding.PEM
    pkcs8 = private.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.BestAvailableEncryption(b"pw"))
    service.post("keysets", id="imported")
    kid = service.post("keysets/imported/importKey", key=pkcs8.decode(), password="pw")["kid"]
    public = private.public_key().public_bytes(pem, serialization.PublicFormat.SubjectPublicKeyInfo)
    assert service.send("GET", f"keysets/imported/keys/{kid}/publicKey.pem").content == public
    request = service.post(f"keysets/imported/keys/{kid}/certificateRequest", subject="CN=k")["csr"]
    assert x509.load_pem_x509_csr(request.encode()).is_signature_valid

    service.post("keysets", id="generated", rotation={"everySeconds": 86400, "alg": alg})
    for keyset in ["imported", "generated"]:
        key = jwk.JWK(**service.jwks(keyset)["keys"][0])
        assert key.thumbprint() == key["kid"]
        token = jws.JWS()
        token.allowed_algs = [alg]
        token.deserialize(service.post(f"keysets/{keyset}/sign", claims={"sub": "ada"})["token"], key)
        assert json.loads(token.payload)["sub"] == "ada"
