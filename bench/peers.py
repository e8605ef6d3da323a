"""Throughput beside nginx, OpenSSL and OpenBao."""

import argparse
import json
import subprocess
import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import jwt
from load import Request
from report import compared, in_turn
from servers import CLAIMS, KEYS, TOKEN, OpenBao, PolicyKeys, nginx, openssl_rate

BATCH = 100
LONE_BATCH = 1000


def rate_of(request: Request, seconds: int, per_request: int = 1) -> Callable[[], float]:
    request.send()
    return lambda: request.measure(seconds).rate * per_request


def publishing(scratch: Path, options: argparse.Namespace) -> None:
    files = {"tls_cert": str(scratch / "tls.pem"), "tls_key": str(scratch / "tls.key")}
    make = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=localhost"
    subprocess.run(
        [*make.split(), "-out", files["tls_cert"], "-keyout", files["tls_key"]], check=True, capture_output=True
    )
    with ExitStack() as stack:
        ours = stack.enter_context(PolicyKeys.start(scratch / "plain"))
        with_tls = stack.enter_context(PolicyKeys.start(scratch / "tls", None, **files))
        ours.create_rotating("joint", "ES256", alsoPublish=["default"])
        ourselves = {
            "jwks": ours.jwks("default"),
            "tls": with_tls.jwks("default"),
            "joint": ours.jwks("joint", "default"),
        }
        requests = {"active": ours.active_key("default")}
        for name, request in ourselves.items():
            requests[name] = request
            if options.nginx:
                tls = files if name == "tls" else {}
                peer = nginx(options.nginx, scratch / f"nginx-{name}", request.raw(), **tls)
                requests[f"nginx {name}"] = stack.enter_context(peer)
        if options.bao:
            requests["bao"] = stack.enter_context(OpenBao.start(options.bao, scratch / "bao")).jwks()
        rate = in_turn({name: rate_of(each, options.seconds) for name, each in requests.items()}, options.rounds)

    compared("JWKS /s", rate["jwks"], "nginx", rate.get("nginx jwks"))
    compared("JWKS /s", rate["jwks"], "OpenBao", rate.get("bao"))
    compared("JWKS over TLS /s", rate["tls"], "nginx", rate.get("nginx tls"))
    compared("Joint JWKS /s", rate["joint"], "nginx", rate.get("nginx joint"))
    compared("`getActiveKey` /s", rate["active"], "own JWKS", rate["jwks"])


def signing(scratch: Path, options: argparse.Namespace) -> None:
    seconds = options.seconds
    with ExitStack() as stack:
        ours = stack.enter_context(PolicyKeys.start(scratch / "plain"))
        guarded = stack.enter_context(PolicyKeys.start(scratch / "guarded", signing_log="signing.log"))
        bao = stack.enter_context(OpenBao.start(options.bao, scratch / "bao")) if options.bao else None
        ours.create_rotating("ec", "ES256")
        limited = ours.limited_key("ec")
        lone_batch = ours.sign_batch("default", LONE_BATCH)
        runs = {
            "rsa": rate_of(ours.sign("default"), seconds),
            "openssl rsa": lambda: openssl_rate("rsa2048", "sign/s", seconds),
            # Too few fit into a run to count them.
            "lone batch": lambda: LONE_BATCH * 1000 / lone_batch.measure(seconds, connections=1).median_ms,
            "verify": rate_of(ours.verify("ec"), seconds),
            "openssl verify": lambda: openssl_rate("ecdsap256", "verify/s", seconds),
            "workload": rate_of(sign_as_a_workload(guarded), seconds),
            "ec": rate_of(ours.sign("ec"), seconds),
            "input": rate_of(ours.sign_input("ec", limited), seconds),
            "token": rate_of(ours.token("ec", limited), seconds),
        }
        if bao:
            runs["bao token"] = rate_of(bao.token(), seconds)
            runs["bao ec"] = rate_of(bao.sign("ES256", bao.approle), seconds)
            runs["bao root"] = rate_of(bao.sign("ES256", TOKEN), seconds)
            runs["bao rsa"] = rate_of(bao.sign("RS256", bao.approle), seconds)
            runs["bao batch"] = rate_of(bao.sign("ES256", bao.approle, BATCH), seconds, BATCH)
        runs["batch"] = rate_of(ours.sign_batch("ec", BATCH), seconds, BATCH)
        at_rest = [ours.server.megabytes()]
        bao_at_rest = [bao.server.megabytes()] if bao else None
        rate = in_turn(runs, options.rounds)

    compared("RS256 signatures /s", rate["rsa"], "openssl", rate["openssl rsa"])
    compared("RS256 signatures /s", rate["rsa"], "OpenBao", rate.get("bao rsa"))
    compared(f"RS256 in one lone batch of {LONE_BATCH:,} /s", rate["lone batch"], "openssl", rate["openssl rsa"])
    compared("ES256 signatures /s", rate["ec"], "OpenBao", rate.get("bao ec"))
    compared("ES256 signatures /s", rate["ec"], "OpenBao, root token", rate.get("bao root"))
    compared(f"ES256 in batches of {BATCH} /s", rate["batch"], "OpenBao", rate.get("bao batch"))
    compared("ES256 for a limited, logged workload /s", rate["workload"], "plain access key", rate["ec"])
    compared("ES256 `signingInput`, limited key /s", rate["input"], "plain access key", rate["ec"])
    compared("ES256 token endpoint, limited key /s", rate["token"], "plain access key", rate["ec"])
    compared("ES256 token endpoint, limited key /s", rate["token"], "OpenBao", rate.get("bao token"))
    compared("ES256 `verify` /s", rate["verify"], "openssl", rate["openssl verify"])
    compared("Memory at rest, MB", at_rest, "OpenBao", bao_at_rest)


def sign_as_a_workload(ours: PolicyKeys) -> Request:
    """With a token shaped like that of a Kubernetes pod, under a rule with limits, and with `addJti`."""
    private = json.loads((KEYS / "rsa.jwk").read_text())
    account = "system:serviceaccount:shop:billing"
    limits = {"sub": {"oneOf": ["2482*"]}, "aud": {"value": CLAIMS["aud"]}, "scope": {"oneOf": ["orders.*"]}}
    rule = {
        "issuer": "https://oidc.cluster.example",
        "audience": "policy-keys",
        "jwks": {"keys": [{name: private[name] for name in ("kty", "n", "e")}]},
        "match": {"sub": account},
        "role": "Signer:ec",
        "limits": {"claims": limits, "maxLifetimeSeconds": 300, "perSecond": 1_000_000},
    }
    ours.create_rotating("ec", "ES256", addJti=True)
    replace(ours.admin("trust-rules/billing", rule), method="PUT").send()
    claims = {
        "iss": rule["issuer"],
        "aud": [rule["audience"]],
        "sub": account,
        "exp": int(time.time()) + 86400,
        "kubernetes.io": {"namespace": "shop", "pod": {"name": "billing-1"}, "serviceaccount": {"name": "billing"}},
    }
    token = jwt.encode(claims, jwt.PyJWK(private, "RS256").key, "RS256")
    return replace(ours.sign("ec"), headers={"Authorization": f"Bearer {token}"})
