#!/usr/bin/env python3
"""Writes the parts of the manual that come from the debug build: the OpenAPI document, and the help of each command."""

import json
import re
import subprocess
import tempfile
import urllib.request
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
BINARY = ROOT / "target/debug/policy-keys"


def help_of(*command):
    """With that of its subcommands."""
    # With a terminal on any stream, the help would take that terminal's width.
    streams = {"stdin": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    text = subprocess.check_output([BINARY, *command, "--help"], env={}, text=True, **streams)
    listed = text.partition("\nCommands:\n")[2].partition("\n\n")[0]
    subcommands = [name for name in re.findall(r"^  (\S+)", listed, re.MULTILINE) if name != "help"]
    own = f"=== {' '.join(['policy-keys', *command])} ===\n\n{text.strip()}\n\n"
    return re.sub(r" +$", "", own, flags=re.MULTILINE) + "".join(help_of(*command, name) for name in subcommands)


def openapi():
    command = [BINARY, "serve", "--listen", "127.0.0.1:0"]
    with tempfile.TemporaryDirectory() as home, subprocess.Popen(command, cwd=home, stderr=subprocess.PIPE) as server:
        try:
            address = next(json.loads(line)["address"] for line in server.stderr if b'"listening"' in line)
            direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
            return direct.open(f"http://{address}/openapi.json").read()
        finally:
            server.terminate()


if __name__ == "__main__":
    (ROOT / "docs/openapi.json").write_bytes(openapi())
    (ROOT / "docs/reference/commands.txt").write_text(help_of())
