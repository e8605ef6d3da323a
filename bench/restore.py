"""Backing up and restoring a long audit trail on PostgreSQL."""

import argparse
import os
import secrets
import subprocess
import time
from pathlib import Path

from database import Postgres
from report import alone, compared
from servers import BINARY, PolicyKeys

FEW, MANY = 100_000, 1_000_000

# Each has details, as the events of a real call do.
ADD_EVENTS = """
INSERT INTO audit SELECT n, 0, n, 'role:deploy', 'key.setDates', 'tenant-' || n % 1000, md5(n::text)
    FROM generate_series({first}, {last}) n;
INSERT INTO policy_keys_audit_details
    SELECT n, 0, n, '{{"requestId":"' || gen_random_uuid() || '","changes":{{"exp":{{"from":null,"to":' || n || '}}}}}}'
    FROM generate_series({first}, {last}) n;
"""


def sql(url: str, statements: str) -> str:
    return subprocess.check_output(["psql", "-qAt", "-v", "ON_ERROR_STOP=1", "-c", statements, url], text=True)


def timed(command: str, file: Path, url: str, sealing_key: str) -> tuple[float, float]:
    """Gives the seconds that the command took, and its peak memory in MB."""
    env = {"POLICY_KEYS_DATABASE_URL": url, "POLICY_KEYS_SEALING_KEY": sealing_key}
    started, peak = time.monotonic(), 0.0
    with subprocess.Popen([BINARY, command, file], env=env, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE) as run:
        # The peak that `wait4` reports would count this script's memory, from before the `exec`.
        while not os.waitid(os.P_PID, run.pid, os.WEXITED | os.WNOHANG | os.WNOWAIT):
            lines = Path(f"/proc/{run.pid}/status").read_text().splitlines()
            peak = max([peak, *(int(line.split()[1]) / 1024 for line in lines if line.startswith("VmHWM"))])
            time.sleep(0.02)
        _, errors = run.communicate()
    if run.returncode != 0:
        raise RuntimeError(f"{command} failed: {errors.decode()}")
    return time.monotonic() - started, peak


def restore(scratch: Path, _: argparse.Namespace) -> None:
    key, file, peaks = secrets.token_hex(32), scratch / "backup", {}
    with Postgres.start(scratch / "postgres") as postgres:
        with PolicyKeys.start(scratch / "server", database_url=postgres.url, sealing_key=key):
            pass
        for added, count in [(1, FEW), (FEW, MANY)]:
            sql(postgres.url, ADD_EVENTS.format(first=added + 1, last=count))
            sql(postgres.url, f"CREATE DATABASE restored_{count}")
            target = postgres.url.removesuffix("postgres") + f"restored_{count}"
            backing_up, _peak = timed("backup", file, postgres.url, key)
            restoring, peaks[count] = timed("restore", file, target, key)
            if int(sql(target, "SELECT count(*) FROM policy_keys_audit_details")) < count - 1:
                raise RuntimeError("the restore lost events")
    alone("`backup`, events /s", MANY / backing_up)
    alone("`restore`, events /s", MANY / restoring)
    compared(f"`restore` of {MANY:,} events: peak MB", [peaks[MANY]], f"{FEW:,} events", [peaks[FEW]])
