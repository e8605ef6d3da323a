"""Signing in a provider, beside a client that asks that provider directly."""

import argparse
import json
import os
import signal
import subprocess
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import pkcs11  # type: ignore[import-not-found,import-untyped,unused-ignore]
from peers import rate_of
from report import alone, compared, in_turn
from servers import CLAIMS, CORES, OpenBao, PolicyKeys

SOFTHSM = "/usr/lib/softhsm/libsofthsm2.so"
PIN = "pin-for-the-benchmark"


def signatures_by_one_session(label: str, seconds: int) -> int:
    with pkcs11.lib(SOFTHSM).get_token(token_label="signing").open(user_pin=PIN) as session:
        key = session.get_key(pkcs11.ObjectClass.PRIVATE_KEY, label=label)
        message, count = json.dumps(CLAIMS).encode(), 0
        end = time.monotonic() + seconds
        while time.monotonic() < end:
            key.sign(message, mechanism=pkcs11.Mechanism.SHA256_RSA_PKCS)
            count += 1
        return count


def direct_rate(label: str, seconds: int) -> float:
    with ProcessPoolExecutor(CORES) as pool:
        return sum(pool.map(signatures_by_one_session, [label] * CORES, [seconds] * CORES)) / seconds


def softhsm(scratch: Path, options: argparse.Namespace) -> None:
    (scratch / "tokens").mkdir()
    (scratch / "softhsm2.conf").write_text(f"directories.tokendir = {scratch}/tokens\n")
    (scratch / "pin").write_text(PIN)
    providers = scratch / "providers.toml"
    providers.write_text(f'[hsm]\ntype = "pkcs11"\nmodule = "{SOFTHSM}"\ntoken = "signing"\npin_file = "pin"\n')
    env = {"SOFTHSM2_CONF": str(scratch / "softhsm2.conf")}
    os.environ.update(env)
    make_token = f"softhsm2-util --init-token --free --label signing --so-pin officer --pin {PIN}"
    subprocess.run(make_token.split(), check=True, capture_output=True)
    with PolicyKeys.start(scratch / "ours", env, providers=str(providers)) as ours:
        ours.create_rotating("hsm", "RS256", provider="hsm")
        label = ours.admin("keysets/hsm/getActiveKey").send()["reference"]
        runs = {
            "ours": rate_of(ours.sign("hsm"), options.seconds),
            "direct": lambda: direct_rate(label, options.seconds),
        }
        rate = in_turn(runs, options.rounds)
    compared("RS256 in SoftHSM /s", rate["ours"], "a direct client", rate["direct"])


def transit(scratch: Path, options: argparse.Namespace) -> None:
    if not options.bao:
        return
    with OpenBao.start(options.bao, scratch / "bao") as bao:
        (scratch / "token").write_text(bao.approle)
        providers = scratch / "providers.toml"
        providers.write_text(f'[bao]\ntype = "transit"\nurl = "{bao.server.url}"\ntoken_file = "token"\n')
        with PolicyKeys.start(scratch / "ours", providers=str(providers)) as ours:
            runs = {}
            for alg in ("RS256", "ES256"):
                ours.admin("keysets", {"id": alg}).send()
                ours.admin(f"keysets/{alg}/adoptKey", {"provider": "bao", "reference": alg}).send()
                runs[alg] = rate_of(ours.sign(alg), options.seconds)
                runs[f"direct {alg}"] = rate_of(bao.sign(alg, bao.approle), options.seconds)
            rate = in_turn(runs, options.rounds)
            for alg in ("RS256", "ES256"):
                compared(f"{alg} in transit /s", rate[alg], "a direct client", rate[f"direct {alg}"])

            os.kill(bao.server.pid, signal.SIGSTOP)
            try:
                with_a_silent_provider(ours, options.seconds)
            finally:
                os.kill(bao.server.pid, signal.SIGCONT)


def with_a_silent_provider(ours: PolicyKeys, seconds: int) -> None:
    sign, jwks = ours.sign("ES256"), ours.jwks("ES256")
    with ThreadPoolExecutor(1) as pool:
        flood = pool.submit(sign.load, 15 + seconds, 500)
        # The timed call must queue behind the others.
        time.sleep(2)
        alone("Provider silent, 500 connections signing: a 503 comes, ms", sign.milliseconds(503))
        alone("Provider silent: JWKS p99, ms", jwks.measure(seconds).p99_ms)
        early = [ours.server.megabytes("VmHWM"), ours.server.status("Threads")]
        if flood.result().broken or flood.result().rate:
            raise RuntimeError(f"every call should be refused, and none cut off: {flood.result()}")
    compared("Provider silent: peak MB at the end", [ours.server.megabytes("VmHWM")], "early on", early[:1])
    compared("Provider silent: threads at the end", [ours.server.status("Threads")], "early on", early[1:])
