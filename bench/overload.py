"""What one caller gets while others ask for all that they can."""

import argparse
import base64
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

from load import Request, Result
from report import alone, compared
from servers import KEYS, PolicyKeys

FEW_CONNECTIONS = 4


def beside(request: Request, connections: int, loads: list[tuple[Request, int]], seconds: int) -> Result:
    """Measures `request` while each of `loads` runs on its number of connections."""
    with ThreadPoolExecutor(len(loads)) as pool:
        running = [pool.submit(load.load, seconds + 4, count) for load, count in loads]
        time.sleep(2)
        result = request.measure(seconds, connections)
        if running[0].result().rate == 0 or any(each.result().broken for each in running):
            raise RuntimeError(f"the load beside {request.url} failed: {[each.result() for each in running]}")
        return result


def overload(scratch: Path, options: argparse.Namespace) -> None:
    seconds = 5 * options.seconds
    with PolicyKeys.start(scratch / "overload") as ours:
        sign, jwks = ours.sign("default"), ours.jwks("default")
        alone("RS256 p99 on 32 connections, ms", sign.measure(seconds).p99_ms)

        flood = replace(sign, headers={"api-key": ours.admin("access-keys?kind=host").send()["value"][0]["key"]})
        result = beside(sign, FEW_CONNECTIONS, [(flood, 1500)], seconds)
        alone("RS256 p99 while another caller keeps 1,500 connections signing, ms", result.p99_ms)

        ours.admin("keysets", {"id": "many"}).send()
        for _ in range(30):
            ours.admin("keysets/many/generateKey", {"use": "sig", "alg": "ES256"}).send()
        result = beside(ours.verify("many"), FEW_CONNECTIONS, [(ours.sign_batch("default", 1000), 8)], seconds)
        alone("`verify` p99 among 30 keys, beside RS256 batches, ms", result.p99_ms)

    with PolicyKeys.start(scratch / "imports") as ours:
        sign, jwks = ours.sign("default"), ours.jwks("default")
        ours.admin("keysets", {"id": "busy"}).send()
        pfx = {"key": base64.b64encode((KEYS / "slow.p12").read_bytes()).decode(), "password": "open sesame"}
        upload = ours.admin("keysets/busy/uploadPkcs12", pfx)
        generate = ours.admin("keysets/busy/generateKey", {"use": "sig", "kty": "RSA", "size": 4096})
        result = beside(jwks, 32, [(sign, 32), (generate, 4), (upload, 4)], seconds)
        alone("JWKS p99 beside slow work, ms", result.p99_ms)
        flood_the_queue(ours, upload, seconds)


def flood_the_queue(ours: PolicyKeys, upload: Request, seconds: int) -> None:
    """More callers than the queue holds, each asking again as soon as it is refused."""
    with ThreadPoolExecutor(1) as pool:
        flood = pool.submit(upload.load, seconds + 2, 600)
        time.sleep(2)
        early = ours.server.megabytes("VmHWM")
        refusals: set[int] = set()
        while not flood.done() and not refusals:
            refusals = {upload.status()} - {200}
        if refusals != {429}:
            raise RuntimeError(f"overload should get 429, and got {refusals}")
        if flood.result().broken:
            raise RuntimeError(f"overload cut connections off: {flood.result()}")
        work = f"Peak MB after {flood.result().refused:,} refusals with 429"
        compared(work, [ours.server.megabytes("VmHWM")], "after 2 s", [early])


def large_calls(scratch: Path, options: argparse.Namespace) -> None:
    """Callers who stay inside every limit, and ask for as much memory as they can."""
    body = {"claims": {"pad": "x" * 1_000_000}}
    batch = {"items": [{"claims": {"jti": "a"}}] * 1000}
    padded = {"claims": {"pad": {"value": "x" * 20_000}}}
    for work, call, content, limits, connections in [
        ("1 MB of claims on 2,000 connections", "sign", body, {"otherClaims": True}, 2000),
        ("batches with 27 MB responses on 200 connections", "signBatch", batch, padded, 200),
    ]:
        with PolicyKeys.start(scratch / call) as ours:
            ours.create_rotating("quick", "ES256")
            floods = []
            for name in ("one", "another"):
                key = ours.admin("access-keys", {"kind": "host", "name": name, "limits": limits}).send()["key"]
                flood = Request(f"{ours.server.url}/v1/keysets/quick/{call}", {"api-key": key}, content)
                floods.append((flood, connections // 2))
            at_rest = ours.server.megabytes()
            result = beside(ours.sign("quick"), FEW_CONNECTIONS, floods, 5 * options.seconds)
            alone(f"Peak MB added by {work}", ours.server.megabytes("VmHWM") - at_rest)
            alone("ES256 p99 of a quiet caller beside them, ms", result.p99_ms)
