"""A stand-in for Key Vault's keys API, version 7.4, and for Entra's token endpoint. There is no emulator."""

import json
import re
import secrets
from urllib.parse import parse_qsl, urlsplit

import jwt
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec, padding, rsa, utils
from provider_front import Answer

TENANT, CLIENT = "11111111-2222-3333-4444-555555555555", "66666666-7777-8888-9999-000000000000"
CLIENT_SECRET, FEDERATED_TOKEN = "dummy~client.secret_for-tests", "dummy.federated.token"
RESOURCE = "https://vault.azure.net"
CURVES = {"P-256": ec.SECP256R1(), "P-384": ec.SECP384R1(), "P-521": ec.SECP521R1()}
HASHES = {"256": hashes.SHA256(), "384": hashes.SHA384(), "512": hashes.SHA512()}
OPERATIONS = {"sign": "sign", "wrapkey": "wrapKey", "unwrapkey": "unwrapKey"}
OAEP_256 = padding.OAEP(padding.MGF1(hashes.SHA256()), hashes.SHA256(), None)


def error(status, code, message, inner=None, **headers):
    details = {"innererror": {"code": inner}} if inner else {}
    return Answer(status, {"error": {"code": code, "message": message} | details}, headers)


def sign(private, alg, digest):
    hash = HASHES[alg[2:]]
    if alg.startswith("ES"):
        return jwt.utils.der_to_raw_signature(private.sign(digest, ec.ECDSA(utils.Prehashed(hash))), private.curve)
    scheme = padding.PSS(padding.MGF1(hash), hash.digest_size) if alg.startswith("PS") else padding.PKCS1v15()
    return private.sign(digest, scheme, utils.Prehashed(hash))


class KeyVault:
    def __init__(self):
        self.url = None
        # By name, then by version: the private key and its bundle.
        self.keys = {}
        self.tokens = set()

    def __call__(self, call):
        target = urlsplit(call.target)
        path = target.path.strip("/").split("/")
        if path[0] == TENANT:
            return self.entra(path[-1], dict(parse_qsl(call.body.decode())))
        if call.headers.get("authorization", "").removeprefix("Bearer ") not in self.tokens:
            challenge = {"WWW-Authenticate": f'Bearer authorization="{self.url}/{TENANT}", resource="{RESOURCE}"'}
            return error(401, "Unauthorized", "The request has no valid token.", **challenge)
        if dict(parse_qsl(target.query)).get("api-version") != "7.4":
            return error(400, "BadParameter", "The api-version is not supported.")
        match call.method, path:
            case "GET", ["keys"]:
                listed = [{"kid": f"{self.url}/keys/{name}", "attributes": {"enabled": True}} for name in self.keys]
                return Answer(200, {"value": listed, "nextLink": None})
            case "POST", ["keys", name, "create"]:
                return self.create(name, json.loads(call.body))
            case _, ["keys", name, *_] if name not in self.keys:
                return error(404, "KeyNotFound", f"No key is named {name}.")
            case _, ["keys", name, version, *_] if version not in self.keys[name]:
                return error(404, "KeyNotFound", f"{name} has no version {version}.")
            case "GET", ["keys", name, *version]:
                return Answer(200, self.keys[name][version[0] if version else list(self.keys[name])[-1]][1])
            case "DELETE", ["keys", name]:
                _, bundle = self.keys.pop(name).popitem()[1]
                return Answer(200, bundle | {"recoveryId": f"{self.url}/deletedkeys/{name}"})
            case "POST", ["keys", name, version, operation] if operation in OPERATIONS:
                return self.operate(*self.keys[name][version], operation, json.loads(call.body))
        return error(405, "MethodNotAllowed", "The stand-in lacks this call.")

    def entra(self, endpoint, form):
        base = f"{self.url}/{TENANT}"
        if endpoint == "openid-configuration":
            endpoints = {f"{name}_endpoint": f"{base}/oauth2/v2.0/{name}" for name in ("token", "authorization")}
            return Answer(200, endpoints | {"issuer": f"{base}/v2.0"})
        expected = {"grant_type": "client_credentials", "client_id": CLIENT, "scope": f"{RESOURCE}/.default"}
        federated = {
            "client_assertion": FEDERATED_TOKEN,
            "client_assertion_type": "urn:ietf:params:oauth:client-assertion-type:jwt-bearer",
        }
        if not any((expected | it).items() <= form.items() for it in ({"client_secret": CLIENT_SECRET}, federated)):
            return Answer(401, {"error": "invalid_client", "error_description": "AADSTS7000215: Invalid secret."})
        token = f"dummy-entra-token-{secrets.token_hex(8)}"
        self.tokens.add(token)
        return Answer(200, {"token_type": "Bearer", "expires_in": 3599, "access_token": token})

    def create(self, name, request):
        kty = request["kty"]
        if not re.fullmatch(r"[0-9a-zA-Z-]{1,127}", name) or kty not in ("RSA", "RSA-HSM", "EC", "EC-HSM"):
            return error(400, "BadParameter", "The name or the key type is not valid.")
        if kty.startswith("RSA"):
            private, family = rsa.generate_private_key(65537, request.get("key_size", 2048)), "RS256"
        else:
            private, family = ec.generate_private_key(CURVES[request.get("crv", "P-256")]), "ES256"
        version = secrets.token_hex(16)
        jwk = jwt.get_algorithm_by_name(family).to_jwk(private.public_key(), as_dict=True)
        operations = request.get("key_ops", ["sign", "verify", "wrapKey", "unwrapKey"])
        jwk |= {"kid": f"{self.url}/keys/{name}/{version}", "kty": kty, "key_ops": operations}
        bundle = {"key": jwk, "attributes": {"enabled": True, "recoveryLevel": "Recoverable+Purgeable"}}
        self.keys.setdefault(name, {})[version] = private, bundle
        return Answer(200, bundle)

    def operate(self, private, bundle, operation, request):
        if not bundle["attributes"]["enabled"]:
            return error(403, "Forbidden", "The key is disabled.", "KeyDisabled")
        if OPERATIONS[operation] not in bundle["key"]["key_ops"]:
            return error(403, "Forbidden", "The key does not permit that.", "KeyOperationForbidden")
        value = jwt.utils.base64url_decode(request["value"])
        match operation, request["alg"]:
            case "sign", alg:
                result = sign(private, alg, value)
            case "wrapkey", "RSA-OAEP-256":
                result = private.public_key().encrypt(value, OAEP_256)
            case "unwrapkey", "RSA-OAEP-256":
                result = private.decrypt(value, OAEP_256)
            case _:
                return error(400, "BadParameter", "The stand-in lacks this algorithm.")
        return Answer(200, {"kid": bundle["key"]["kid"], "value": jwt.utils.base64url_encode(result).decode()})
