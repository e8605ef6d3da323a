"""Prints a JWT that Google's APIs accept from a service account. The account's key stays in policy-keys."""

import base64
import os
from typing import Any

import requests
from google.auth import crypt, jwt


class RemoteSigner(crypt.Signer):
    """Also works as the `signer` of `google.oauth2.service_account.Credentials`."""

    def __init__(self, keyset: str) -> None:
        self.url = f"{os.environ['KEYS_URL']}/v1/keysets/{keyset}"

    @property
    def key_id(self) -> str:
        # The library asks before each token, so it follows a rotation by itself.
        return str(self.call("GET", "getActiveKey")["kid"])

    def sign(self, message: bytes) -> bytes:
        signed = self.call("POST", "sign", {"signingInput": message.decode()})
        return base64.urlsafe_b64decode(signed["signature"] + "==")

    def call(self, method: str, action: str, body: dict[str, str] | None = None) -> Any:
        headers = {"api-key": os.environ["KEYS_API_KEY"]}
        response = requests.request(method, f"{self.url}/{action}", headers=headers, json=body, timeout=5)
        if not response.ok:
            raise RuntimeError(response.json()["error"]["message"])
        return response.json()


account = os.environ["SERVICE_ACCOUNT"]
credentials = jwt.Credentials(
    RemoteSigner("google"), issuer=account, subject=account, audience="https://pubsub.googleapis.com/"
)
credentials.refresh(None)
assert credentials.token is not None
print(credentials.token.decode())
