"""Runs the service and its peers in turn, and prints a table. A wrong answer or a failed run ends it with an error."""

import argparse
import os
import resource
import shutil
import tempfile
from pathlib import Path

from overload import large_calls, overload
from peers import publishing, signing
from providers import softhsm, transit
from replicas import replicas
from report import HEADER
from restore import restore
from scale import all_due, most, scale

PARTS = {
    part.__name__.replace("_", "-"): part
    for part in (publishing, signing, overload, large_calls, softhsm, transit, replicas, restore, scale, all_due, most)
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="bench/run", description=__doc__)
    parser.add_argument("--only", choices=PARTS, nargs="+", default=PARTS)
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

    _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
    print(HEADER)
    for name in options.only:
        with tempfile.TemporaryDirectory() as scratch:
            # nginx's workers drop their privileges.
            Path(scratch).chmod(0o755)
            PARTS[name](Path(scratch), options)


if __name__ == "__main__":
    main()
