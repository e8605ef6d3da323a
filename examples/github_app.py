"""Prints an installation token of a GitHub App. The App's private key stays in policy-keys."""

import os

import requests
from github import Auth, GithubIntegration


def sign(claims: dict[str, str | int]) -> str:
    response = requests.post(
        f"{os.environ['KEYS_URL']}/v1/keysets/github-app/sign",
        headers={"api-key": os.environ["KEYS_API_KEY"]},
        json={"claims": claims},
        timeout=5,
    )
    if not response.ok:
        raise RuntimeError(response.json()["error"]["message"])
    return str(response.json()["token"])


auth = Auth.AppAuth(os.environ["GITHUB_CLIENT_ID"], sign_func=sign)
app = GithubIntegration(auth=auth, base_url=os.environ.get("GITHUB_API_URL", "https://api.github.com"))
print(app.get_access_token(int(os.environ["GITHUB_INSTALLATION_ID"])).token)
