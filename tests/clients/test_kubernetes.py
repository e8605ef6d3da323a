"""The page on giving a service access, against a real Kubernetes API server."""

import json

import requests
from authlib.integrations.requests_client import OAuth2Session
from cluster import cluster_in
from conftest import MASTER_KEY, STOCK, Service, blocks, put_on_path, run, wait_for

ACCOUNT = "system:serviceaccount:shop:billing"


def follow_the_page(service, directory, variables):
    steps = blocks("docs/getting-started/giving-access.md", "sh") + blocks("docs/guides/workloads.md", "sh")
    outputs = [run("sh", block, directory, **variables) for block in steps]
    _, _, whoami, by_key, refusal, _, by_rule, explanation = outputs
    assert "keyset:tokens/billing" in whoami and f"rule:billing/{ACCOUNT}" in by_rule
    assert json.loads(refusal)["error"]["code"] == "claimNotAllowed"
    assert "Signer:tokens" in explanation
    tokens = [by_key.strip(), by_rule.split()[-1]]
    signed = [service.post("keysets/tokens/verify", token=token)["claims"] for token in tokens]
    assert [(it["sub"], it["aud"], it["exp"] - it["iat"]) for it in signed] == [("user:ada", "orders", 300)] * 2

    *_, by_actor, by_token = blocks("docs/operations/leaks.md", "sh")
    assert json.loads(run("sh", by_actor, directory, ACTOR="keyset:tokens/billing"))["jti"] == signed[0]["jti"]
    assert json.loads(run("sh", by_token, directory, TOKEN=tokens[1]))["jti"] == signed[1]["jti"]


def test_the_page_leads_to_a_rule_that_follows_the_clusters_keys(tmp_path):
    put_on_path(tmp_path, STOCK / "bin/kubectl")
    (tmp_path / "signing.log").write_text('{"at":1,"cut sho')

    def token_of(account):
        return cluster.kubectl(f"create token {account} --namespace shop --audience policy-keys")

    def status(token):
        headers = {"Authorization": f"Bearer {token.strip()}"}
        return requests.get(f"{service.url}/v1/whoami", headers=headers, timeout=60).status_code

    with cluster_in(tmp_path) as cluster:
        jwks_uri = f"{cluster.url}/openid/v1/jwks"
        env = {
            "POLICY_KEYS_MASTER_KEY": MASTER_KEY,
            "POLICY_KEYS_LISTEN": "127.0.0.1:0",
            "POLICY_KEYS_SIGNING_LOG": "signing.log",
            "POLICY_KEYS_JWKS_TOKEN": f"{jwks_uri}=own-token",
        }
        with Service(tmp_path, env=env) as service:
            with cluster.api_server("old.key"):
                assert requests.get(jwks_uri, verify=tmp_path / "server.crt", timeout=60).status_code == 403
                cluster.kubectl("create namespace shop")
                for account in ("billing", "neighbour", "keys"):
                    cluster.kubectl(f"create serviceaccount {account} --namespace shop")
                (tmp_path / "own-token").write_text(cluster.kubectl("create token keys --namespace shop"))
                variables = {"KEYS_URL": service.url, "JWKS_URI": jwks_uri, "KUBECONFIG": str(cluster.config)}
                follow_the_page(service, tmp_path, variables | {"HOME": str(tmp_path)})
                assert status(token_of("neighbour")) == 403
                old_token = token_of("billing")

            with cluster.api_server("new.key"):
                # The kubelet would do this.
                (tmp_path / "own-token").write_text(cluster.kubectl("create token keys --namespace shop"))
                new_token = token_of("billing")
                wait_for(lambda: status(new_token) == 200)
                assert status(old_token) == 401

                # A stock OAuth client, with the pod's token where its secret would be.
                rule = service.call("GET", "trust-rules/billing")
                service.call("PUT", "trust-rules/billing", **rule | {"limits": {"claims": {"sub": {"from": "sub"}}}})
                fetched = OAuth2Session("billing", new_token).fetch_token(f"{service.url}/v1/keysets/tokens/token")
                assert service.post("keysets/tokens/verify", token=fetched["access_token"])["claims"]["sub"] == ACCOUNT
