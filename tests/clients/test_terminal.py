"""The questions that commands ask of a person, on a real pseudo-terminal."""

import os
import pty
import subprocess
from contextlib import suppress

from conftest import BINARY, KEYS, MASTER_KEY


def on_a_terminal(service, line, typed=""):
    """Gives the exit code, and all that the terminal showed."""
    keyboard, terminal = pty.openpty()
    env = {"POLICY_KEYS_URL": service.url, "POLICY_KEYS_API_KEY": MASTER_KEY}
    os.write(keyboard, typed.encode())
    with subprocess.Popen(
        [BINARY, *line.split()], stdin=terminal, stdout=terminal, stderr=terminal, env=env
    ) as command:
        os.close(terminal)
        try:
            code = command.wait(timeout=60)
        finally:
            command.kill()
    shown = b""
    # Linux reports the end of a terminal's output as an error.
    with suppress(OSError):
        while more := os.read(keyboard, 4096):
            shown += more
    os.close(keyboard)
    return code, shown.decode()


def test_a_change_that_breaks_tokens_is_made_only_after_a_yes(service):
    before = service.call("GET", "keysets/default")
    active, upcoming = (key["kid"] for key in before["keys"])
    code, shown = on_a_terminal(service, f"key revoke default {active}", "\n")
    assert code == 1 and shown.index("breaksLiveTokens") < shown.index("Go on?")
    assert service.call("GET", "keysets/default") == before

    assert on_a_terminal(service, f"key revoke default {active}", "y\n")[0] == 0
    assert service.call("GET", "keysets/default/getActiveKey")["kid"] == upcoming
    for unasked in ("keyset update default --max-token-lifetime 1h", "keyset update default --issuer other --yes"):
        code, shown = on_a_terminal(service, unasked)
        assert code == 0 and "Go on?" not in shown


def test_a_renewal_that_would_take_over_at_once_can_wait_a_day(service):
    service.post("keysets", id="k")
    first = service.post("keysets/k/generateKey", use="sig", alg="RS256", nbf=1000)
    code, shown = on_a_terminal(service, f"key upload k {KEYS / 'pkcs8.pem'} --nbf now", "y\n")
    assert code == 0 and "a day later" in shown and "Go on?" not in shown
    renewal = service.call("GET", "keysets/k")["keys"][1]
    assert renewal["nbf"] >= renewal["createdAt"] + 86400
    assert service.call("GET", "keysets/k/getActiveKey")["kid"] == first["kid"]
