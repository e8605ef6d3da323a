"""Microsoft's own SDK against the stand-in, so that the stand-in does not merely share our reading of the API."""

import hashlib

import jwt
import key_vault
import pytest
from azure.core.exceptions import ClientAuthenticationError, HttpResponseError, ResourceNotFoundError
from azure.identity import ClientSecretCredential, WorkloadIdentityCredential
from azure.keyvault.keys import KeyClient
from azure.keyvault.keys.crypto import CryptographyClient, KeyWrapAlgorithm, SignatureAlgorithm

pytestmark = pytest.mark.parametrize("rig", ["azure"], indirect=True)


def options(rig):
    return {"connection_verify": str(rig.directory / "ca.pem"), "use_env_settings": False}


def by_secret(rig, secret=key_vault.CLIENT_SECRET):
    login = {"authority": rig.vault.url, "disable_instance_discovery": True}
    return ClientSecretCredential(key_vault.TENANT, key_vault.CLIENT, secret, **login, **options(rig))


def client(rig, credential):
    return KeyClient(rig.vault.url, credential, api_version="7.4", verify_challenge_resource=False, **options(rig))


def test_it_signs_wraps_lists_and_deletes_as_the_sdk_expects(rig):
    keys = client(rig, by_secret(rig))
    made = {alg: keys.create_rsa_key(alg, size=2048) for alg in ("RS256", "RS384", "RS512", "PS256", "PS384", "PS512")}
    for alg, curve in {"ES256": "P-256", "ES384": "P-384", "ES512": "P-521"}.items():
        made[alg] = keys.create_ec_key(alg, curve=curve, hardware_protected=True)
    for alg, key in made.items():
        digest = hashlib.new(f"sha{alg[2:]}", b"message").digest()
        remote = keys.get_cryptography_client(alg, key_version=key.properties.version)
        signature = remote.sign(alg, digest).signature
        assert CryptographyClient.from_jwk(key.key).verify(SignatureAlgorithm(alg), digest, signature).is_valid
        public = jwt.PyJWK(rig.vault.keys[alg][key.properties.version][1]["key"] | {"kty": key.key_type[:3].strip("-")})
        assert jwt.get_algorithm_by_name(alg).verify(b"message", public.key, signature)

    oaep = KeyWrapAlgorithm.rsa_oaep_256
    wrapped = CryptographyClient.from_jwk(made["RS256"].key).wrap_key(oaep, b"k" * 32).encrypted_key
    remote = keys.get_cryptography_client("RS256", key_version=made["RS256"].properties.version)
    assert remote.unwrap_key(oaep, wrapped).key == b"k" * 32

    assert {key.name for key in keys.list_properties_of_keys()} == set(made)
    assert keys.begin_delete_key("ES256").result().name == "ES256"
    with pytest.raises(ResourceNotFoundError):
        keys.get_key("ES256")
    with pytest.raises(HttpResponseError, match="BadParameter"):
        keys.create_ec_key("no_underscores")


def test_it_takes_a_federated_token_and_refuses_a_wrong_secret(rig):
    (rig.directory / "federated").write_text(key_vault.FEDERATED_TOKEN)
    identity = {"tenant_id": key_vault.TENANT, "client_id": key_vault.CLIENT, "authority": rig.vault.url}
    federated = WorkloadIdentityCredential(token_file_path=str(rig.directory / "federated"), **identity, **options(rig))
    assert client(rig, federated).create_ec_key("one").name == "one"
    with pytest.raises(ClientAuthenticationError, match="AADSTS7000215"):
        client(rig, by_secret(rig, "wrong")).get_key("one")
