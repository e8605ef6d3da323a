"""Runs the service and its peers in turn, and prints each ratio beside its target."""

import argparse
import base64
import json
import os
import secrets
import shutil
import statistics
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path

from database import Postgres
from load import Request, Result
from servers import BATCH, ROOT, TOKEN, OpenBao, PolicyKeys, nginx, openssl_rsa_rate

KEYS = ROOT / "tests/fixtures/keys"


def row(work: str, ours: list[float], theirs: list[float], against: str, least: float = 0, most: float = 0) -> None:
    """Takes one figure for each round. A ratio is formed within a round, where both sides met the same noise."""

    def figure(values: list[float]) -> str:
        value = statistics.median(values)
        return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"

    if not theirs:
        print(f"| {work} | {figure(ours)} | {against}: not found | | |", flush=True)
        return
    ratios = [mine / other for mine, other in zip(ours, theirs, strict=True)]
    ratio = statistics.median(ratios)
    spread = f" ({min(ratios):.2f} to {max(ratios):.2f})" if len(ratios) > 1 else ""
    target = f"at least {least:g}" if least else f"at most {most:g}" if most else ""
    verdict = "" if not target else ": met" if least <= ratio <= (most or ratio) else ": **missed**"
    print(
        f"| {work} | {figure(ours)} | {against}: {figure(theirs)} | {ratio:.2f}{spread} | {target}{verdict} |",
        flush=True,
    )


def in_turn(runs: dict[str, Callable[[], Result]], rounds: int) -> dict[str, list[Result]]:
    results = [{name: run() for name, run in runs.items()} for _ in range(rounds)]
    return {name: [each[name] for each in results] for name in runs}


def rates(results: dict[str, list[Result]]) -> dict[str, list[float]]:
    """In signatures for a batch, and empty for a peer that did not run."""
    found = {name: [run.rate * (BATCH if "batch" in name else 1) for run in runs] for name, runs in results.items()}
    return defaultdict(list, found)


def peers(scratch: Path, options: argparse.Namespace) -> None:
    with ExitStack() as stack:
        ours = stack.enter_context(PolicyKeys.start(scratch / "peers"))
        ours.admin("keysets", {"id": "ec", "rotation": {"everySeconds": 86400, "alg": "ES256"}}).send()
        requests = {
            "jwks": ours.jwks("default"),
            "active": ours.use("default", "getActiveKey"),
            "rsa": ours.use("default", "sign"),
            "ec": ours.use("ec", "sign"),
            "batch": ours.use("ec", "signBatch"),
        }
        if options.nginx:
            requests["nginx"] = stack.enter_context(nginx(options.nginx, scratch / "nginx", requests["jwks"].raw()))
        bao = stack.enter_context(OpenBao.start(options.bao, scratch / "bao")) if options.bao else None
        if bao:
            requests["bao jwks"] = bao.jwks()
            requests["bao rsa"] = bao.sign("RS256", bao.approle)
            requests["bao ec"] = bao.sign("ES256", bao.approle)
            requests["bao root"] = bao.sign("ES256", TOKEN)
            requests["bao batch"] = bao.sign("ES256", bao.approle, BATCH)
        for request in requests.values():
            request.send()
        at_rest = ([ours.server.megabytes()], [bao.server.megabytes()] if bao else [])
        runs: dict[str, Callable[[], Result]] = {
            name: partial(each.measure, options.seconds) for name, each in requests.items()
        }
        runs["openssl"] = lambda: Result(openssl_rsa_rate(options.seconds), 0, 0, 0, 0)
        # Each run stands next to the one that its target compares it with.
        order = "nginx,jwks,active,bao jwks,openssl,rsa,bao rsa,ec,bao ec,bao root,batch,bao batch".split(",")
        results = in_turn({name: runs[name] for name in order if name in runs}, options.rounds)

    rate = rates(results)
    row("JWKS /s", rate["jwks"], rate["nginx"], "nginx", least=0.9)
    row("JWKS /s", rate["jwks"], rate["bao jwks"], "OpenBao")
    row("`getActiveKey` /s", rate["active"], rate["jwks"], "own JWKS", least=0.7)
    row("RS256 signatures /s", rate["rsa"], rate["openssl"], "openssl", least=0.85)
    row("RS256 signatures /s", rate["rsa"], rate["bao rsa"], "OpenBao")
    row(
        "RS256 p99, ms",
        [run.p99_ms for run in results["rsa"]],
        [run.median_ms for run in results["rsa"]],
        "own median",
        most=3,
    )
    row("ES256 signatures /s", rate["ec"], rate["bao ec"], "OpenBao", least=15)
    row("ES256 signatures /s", rate["ec"], rate["bao root"], "OpenBao, root token")
    row(f"ES256 in batches of {BATCH} /s", rate["batch"], rate["bao batch"], "OpenBao", least=2.5)
    row("Memory at rest, MB", *at_rest, "OpenBao", most=0.25)


def overload(scratch: Path, options: argparse.Namespace) -> None:
    with PolicyKeys.start(scratch / "overload") as ours, ThreadPoolExecutor(4) as pool:
        ours.admin("keysets", {"id": "busy"}).send()
        pfx = {"key": base64.b64encode((KEYS / "slow.p12").read_bytes()).decode(), "password": "open sesame"}
        generate = ours.admin("keysets/busy/generateKey", {"use": "sig", "kty": "RSA", "size": 4096})
        upload, sign, jwks = (
            ours.admin("keysets/busy/uploadPkcs12", pfx),
            ours.use("default", "sign"),
            ours.jwks("default"),
        )
        seconds = 5 * options.seconds

        def jwks_beside(loads: list[tuple[Request, int]]) -> tuple[Result, list[Result]]:
            running = [pool.submit(request.load, seconds + 2, connections) for request, connections in loads]
            time.sleep(1)
            return jwks.measure(seconds), [each.result() for each in running]

        result, (signed, *_) = jwks_beside([(sign, 32), (generate, 4), (upload, 4)])
        row("JWKS p99 beside slow work, ms", [result.p99_ms], [25], "limit", most=1)
        row("RS256 signatures meanwhile /s", [signed.rate], [result.rate], "JWKS meanwhile")

        # More callers than the queue holds, each asking again as soon as it is refused.
        flood = pool.submit(upload.load, seconds + 2, 600)
        time.sleep(2)
        early = ours.server.megabytes("VmHWM")
        refusals: set[int] = set()
        while not flood.done() and not refusals:
            refusals = {upload.status()} - {200}
        if refusals != {429}:
            raise RuntimeError(f"overload should get 429, and got {refusals}")
        row(
            f"Peak MB after {flood.result().refused:,} refusals with 429",
            [ours.server.megabytes("VmHWM")],
            [early],
            "after 2 s",
            most=1.2,
        )


def scale(scratch: Path, options: argparse.Namespace) -> None:
    key = json.loads((KEYS / "rsa.jwk").read_text())
    sizes = (1_000, 10_000)
    for size in sizes:
        with PolicyKeys.start(scratch / str(size)) as ours, ThreadPoolExecutor(4) as pool:
            list(pool.map(Request.send, (ours.admin("keysets", {"id": f"k{n}", "keys": [key]}) for n in range(size))))

    with ExitStack() as stack:
        services = [stack.enter_context(PolicyKeys.start(scratch / str(size))) for size in sizes]
        runs: dict[str, Callable[[], Result]] = {}
        for size, ours in zip(sizes, services, strict=True):
            script = f"""
                local all, n = {{}}, 0
                init = function()
                  for i = 0, {size - 1} do all[i] = wrk.format(nil, "/oidc/k" .. i .. "/.well-known/jwks.json") end
                end
                request = function() n = (n + 7919) % {size}; return all[n] end"""
            runs[str(size)] = partial(replace(ours.jwks("k0"), script=script).measure, options.seconds)
        reads = rates(in_turn(runs, options.rounds))

        writes: list[list[float]] = [[], []]
        for n in range(500):
            for times, ours in zip(writes, services, strict=True):
                started = time.perf_counter()
                ours.admin(f"keysets/k{n}/generateKey", {"use": "sig", "alg": "ES256"}).send()
                times.append((time.perf_counter() - started) * 1000)
        small, large = (ours.server for ours in services)
        row("10,000 keysets: JWKS /s over all", reads["10000"], reads["1000"], "1,000 keysets", least=0.8)
        row(
            "10,000 keysets: one write, ms",
            [statistics.median(writes[1])],
            [statistics.median(writes[0])],
            "1,000 keysets",
            most=1.2,
        )
        row("10,000 keysets: start, s", [large.start_seconds], [small.start_seconds], "1,000 keysets", most=10)
        row("10,000 keysets: MB, all read", [large.megabytes()], [small.megabytes()], "1,000 keysets", most=10)


def milliseconds_to_arrive(writer: PolicyKeys, follower: PolicyKeys, keyset: str) -> float:
    """From the acknowledgement of a new keyset until the other replica serves it."""
    writer.admin("keysets", {"id": keyset}).send()
    acknowledged = time.perf_counter()
    while follower.admin(f"keysets/{keyset}").status() != 200:
        if time.perf_counter() > acknowledged + 60:
            raise RuntimeError("a change did not arrive")
    return (time.perf_counter() - acknowledged) * 1000


def milliseconds_to_fail(writer: PolicyKeys) -> float:
    started = time.perf_counter()
    status = writer.admin("keysets", {"id": "refused"}).status()
    if status != 503:
        raise RuntimeError(f"a write without the database should get 503, and got {status}")
    return (time.perf_counter() - started) * 1000


def replicas(scratch: Path, options: argparse.Namespace) -> None:
    sealing_key = secrets.token_hex(32)
    with ExitStack() as stack:
        postgres = stack.enter_context(Postgres.start(scratch / "postgres"))

        def replica(name: str, url: str) -> PolicyKeys:
            env = {"POLICY_KEYS_DATABASE_URL": url, "POLICY_KEYS_SEALING_KEY": sealing_key}
            return stack.enter_context(PolicyKeys.start(scratch / name, **env))

        writer = replica("writer", postgres.url)
        follower = replica("follower", postgres.url)
        arrivals = [milliseconds_to_arrive(writer, follower, f"k{n}") for n in range(500)]
        row("A change reaches another replica, median ms", [statistics.median(arrivals)], [1000], "limit", most=1)
        row("A change reaches another replica, slowest ms", [max(arrivals)], [1000], "limit", most=1)

        behind_relay = replica("behind-relay", postgres.url_of_relay)
        behind_relay.admin("keysets", {"id": "connected"}).send()
        postgres.is_silent = True
        slowest = max(milliseconds_to_fail(behind_relay) for _ in range(3))
        row("A write fails, database silent, ms", [slowest], [5000], "limit", most=1)
        postgres.stop()
        slowest = max(milliseconds_to_fail(writer) for _ in range(3))
        row("A write fails, database down, ms", [slowest], [5000], "limit", most=1)


def main() -> None:
    parts = {part.__name__: part for part in (peers, overload, scale, replicas)}
    parser = argparse.ArgumentParser(prog="bench/run", description=__doc__)
    parser.add_argument("--only", choices=parts)
    parser.add_argument("--seconds", type=int, default=2, help="the length of one run")
    parser.add_argument("--rounds", type=int, default=9, help="runs of each kind, of which the median counts")
    parser.add_argument("--bao", default=os.environ.get("BAO") or shutil.which("bao"), help="OpenBao's binary")
    parser.add_argument("--nginx", default=shutil.which("nginx") or shutil.which("/usr/sbin/nginx"))
    options = parser.parse_args()
    if not shutil.which("wrk"):
        parser.error("wrk is not installed")
    for name in ("bao", "nginx"):
        if not getattr(options, name):
            print(f"No {name} binary on PATH or in --{name}: its comparisons are left out.")

    print("| Work | policy-keys | Compared with | Ratio | Target |\n|---|--:|---|--:|---|")
    with tempfile.TemporaryDirectory() as scratch:
        # nginx's workers drop their privileges.
        Path(scratch).chmod(0o755)
        for name, part in parts.items():
            if options.only in (None, name):
                part(Path(scratch), options)


if __name__ == "__main__":
    main()
