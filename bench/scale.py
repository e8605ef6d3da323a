"""Many keysets."""

import argparse
import json
import shutil
import statistics
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

from load import Request
from peers import rate_of
from report import alone, compared, in_turn
from servers import KEYS, PolicyKeys

DAILY = {"everySeconds": 86400, "alg": "ES256"}
MOST_KEYSETS = 100_000


def send_all(requests: Iterable[Request]) -> None:
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(Request.send, requests))


def fill(ours: PolicyKeys, count: int, settings: dict[str, object]) -> None:
    send_all(ours.admin("keysets", {"id": f"k{n}", **settings}) for n in range(count))


def scale(scratch: Path, options: argparse.Namespace) -> None:
    key = json.loads((KEYS / "rsa.jwk").read_text())
    sizes = (1_000, 10_000)
    for size in sizes:
        with PolicyKeys.start(scratch / str(size)) as ours:
            fill(ours, size, {"keys": [key]})

    with ExitStack() as stack:
        small, large = services = [stack.enter_context(PolicyKeys.start(scratch / str(size))) for size in sizes]
        runs = {}
        for size, ours in zip(sizes, services, strict=True):
            script = f"""
                local all, n = {{}}, 0
                init = function()
                  for i = 0, {size - 1} do all[i] = wrk.format(nil, "/oidc/k" .. i .. "/.well-known/jwks.json") end
                end
                request = function() n = (n + 7919) % {size}; return all[n] end"""
            runs[str(size)] = rate_of(replace(ours.jwks("k0"), script=script), options.seconds)
        reads = in_turn(runs, options.rounds)

        writes: list[list[float]] = [[], []]
        for n in range(500):
            for times, ours in zip(writes, services, strict=True):
                times.append(ours.admin(f"keysets/k{n}/generateKey", {"use": "sig", "alg": "ES256"}).milliseconds())
        for work, of_large, of_small in [
            ("JWKS /s over all", reads["10000"], reads["1000"]),
            ("one write, ms", [statistics.median(writes[1])], [statistics.median(writes[0])]),
            ("start, s", [large.server.start_seconds], [small.server.start_seconds]),
            ("MB, all read", [large.server.megabytes()], [small.server.megabytes()]),
        ]:
            compared(f"10,000 keysets: {work}", of_large, "1,000 keysets", of_small)


def most(scratch: Path, options: argparse.Namespace) -> None:
    with PolicyKeys.start(scratch / "most") as ours:
        fill(ours, MOST_KEYSETS - 1, {"rotation": DAILY})
    work = f"{MOST_KEYSETS:,} rotating keysets"
    with PolicyKeys.start(scratch / "most") as ours:
        alone(f"{work}: start, s", ours.server.start_seconds)
        alone(f"{work}: MB", ours.server.megabytes())
        page = replace(ours.admin("access-keys?$top=100"), is_right=lambda answer: len(answer["value"]) == 100)
        alone(f"{work}: a page of 100 access keys, ms", page.milliseconds())
        troubled = replace(ours.admin("keysets?severity=warning"), is_right=lambda answer: answer["value"] == [])
        alone(f"{work}: finding those with a warning, ms", troubled.milliseconds())


def all_due(scratch: Path, options: argparse.Namespace) -> None:
    """The service comes back a day later, when every keyset needs its next key."""
    count = 10_000
    [faketime] = Path("/usr/lib").glob("*/faketime/libfaketimeMT.so.1")
    a_day_later = {"LD_PRELOAD": str(faketime), "FAKETIME": "+25h", "FAKETIME_DONT_FAKE_MONOTONIC": "1"}
    with PolicyKeys.start(scratch / "ES256") as ours:
        fill(ours, count, {"rotation": DAILY})
    shutil.copytree(scratch / "ES256", scratch / "RS256")
    with PolicyKeys.start(scratch / "RS256") as ours:
        # The keys that are there stay, so this makes none yet.
        changes = (ours.admin(f"keysets/k{n}", {"rotation": DAILY | {"alg": "RS256"}}) for n in range(count))
        send_all(replace(change, method="PATCH") for change in changes)

    for alg in ("ES256", "RS256"):
        with PolicyKeys.start(scratch / alg, a_day_later) as ours:
            revoke = ours.admin("keysets/default/rotate", {"revoke": True})
            revocations = [revoke.milliseconds() for _ in range(9)]
            p99 = ours.jwks("default").measure(options.seconds).p99_ms
            first, last = (len(ours.admin(f"keysets/k{n}").send()["keys"]) for n in (0, count - 1))
            if (first, last) != (3, 2):
                raise RuntimeError("rotation should have begun, and still be under way")
        work = f"{count:,} {alg} keysets due at once"
        alone(f"{work}: JWKS p99, ms", p99)
        alone(f"{work}: slowest of 9 revocations, ms", max(revocations))
