"""Replicas on one PostgreSQL."""

import argparse
import secrets
import statistics
import time
from contextlib import ExitStack
from pathlib import Path

from database import Postgres
from report import alone
from servers import PolicyKeys


def milliseconds_to_arrive(writer: PolicyKeys, follower: PolicyKeys, keyset: str) -> float:
    """From the acknowledgement of a new keyset until the other replica serves it."""
    writer.admin("keysets", {"id": keyset}).send()
    acknowledged = time.perf_counter()
    while follower.admin(f"keysets/{keyset}").status() != 200:
        if time.perf_counter() > acknowledged + 60:
            raise RuntimeError("a change did not arrive")
    return (time.perf_counter() - acknowledged) * 1000


def milliseconds_to_fail(writer: PolicyKeys) -> float:
    return max(writer.admin("keysets", {"id": "refused"}).milliseconds(503) for _ in range(3))


def replicas(scratch: Path, options: argparse.Namespace) -> None:
    sealing_key = secrets.token_hex(32)
    with ExitStack() as stack:
        postgres = stack.enter_context(Postgres.start(scratch / "postgres"))

        def replica(name: str, url: str) -> PolicyKeys:
            return stack.enter_context(PolicyKeys.start(scratch / name, database_url=url, sealing_key=sealing_key))

        writer = replica("writer", postgres.url)
        follower = replica("follower", postgres.url)
        arrivals = [milliseconds_to_arrive(writer, follower, f"k{n}") for n in range(500)]
        alone("A change reaches another replica, median ms", statistics.median(arrivals))
        alone("A change reaches another replica, slowest ms", max(arrivals))

        behind_relay = replica("behind-relay", postgres.url_of_relay)
        behind_relay.admin("keysets", {"id": "connected"}).send()
        postgres.is_silent = True
        alone("A write fails, database silent, ms", milliseconds_to_fail(behind_relay))
        postgres.stop()
        alone("A write fails, database down, ms", milliseconds_to_fail(writer))
