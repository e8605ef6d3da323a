"""The questions that commands ask of a person, on a real pseudo-terminal."""

import os
import pty
import re
import signal
import subprocess
from contextlib import suppress

from conftest import BINARY, KEYS, MASTER_KEY


def on_a_terminal(service, line, typed="", **variables):
    """Gives the exit code, and all that the terminal showed."""
    keyboard, terminal = pty.openpty()
    env = {"POLICY_KEYS_URL": service.url, "POLICY_KEYS_API_KEY": MASTER_KEY} | variables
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


def test_regenerating_an_access_key_is_asked_about(service):
    before = service.access_key("kind=host")
    assert on_a_terminal(service, "access-key regenerate default --kind host", "\n")[0] == 1
    assert service.access_key("kind=host") == before
    code, shown = on_a_terminal(service, "access-key regenerate default --kind host", "y\n")
    assert code == 0 and before != service.access_key("kind=host") in shown


def test_deleting_a_credential_is_asked_about(service, tmp_path):
    (tmp_path / "keys.toml").write_text("[keysets.default]")
    rule = {"issuer": "http://127.0.0.1:1", "audience": "a", "role": "Signer", "match": {"sub": "a"}}
    service.call("PUT", "trust-rules/r", **rule)

    def credentials():
        return sum(len(service.call("GET", path)["value"]) for path in ("access-keys", "trust-rules"))

    for line in ("access-key delete default --kind host", "trust-rule delete r", f"apply {tmp_path}/keys.toml --prune"):
        before = credentials()
        assert (on_a_terminal(service, line, "\n")[0], credentials()) == (1, before)
        assert (on_a_terminal(service, line, "y\n")[0], credentials()) == (0, before - 1)


def test_colour_is_for_a_terminal_that_wants_it(service):
    assert "\x1b[32mActive" in on_a_terminal(service, "key list default", TERM="xterm")[1]
    for variables in ({"TERM": "xterm", "NO_COLOR": "1"}, {"TERM": "dumb"}):
        assert "\x1b" not in on_a_terminal(service, "key list default", **variables)[1]


def test_backup_and_restore_show_their_progress(service, tmp_path):
    code, shown = on_a_terminal(service, f"backup {tmp_path}/backup --data-dir {tmp_path}/data", TERM="xterm")
    assert code == 0 and re.search(r"\r\x1b\[K.*\d", shown)
    sealing_key = (tmp_path / "data/sealing.key").read_text()
    restore = f"restore {tmp_path}/backup --data-dir {tmp_path}/new"
    code, shown = on_a_terminal(service, restore, TERM="xterm", POLICY_KEYS_SEALING_KEY=sealing_key)
    assert code == 0 and re.search(r"\r\x1b\[K.*\d", shown)


def test_a_slow_call_shows_a_sign_of_life(service):
    keyboard, terminal = pty.openpty()
    env = {"POLICY_KEYS_URL": service.url, "POLICY_KEYS_API_KEY": MASTER_KEY, "TERM": "xterm"}
    service.process.send_signal(signal.SIGSTOP)
    with subprocess.Popen([BINARY, "sign"], stdout=subprocess.PIPE, stderr=terminal, env=env) as command:
        os.close(terminal)
        shown = os.read(keyboard, 4096).decode()
        service.process.send_signal(signal.SIGCONT)
        assert command.stdout.read().startswith(b"eyJ")
    os.close(keyboard)
    assert shown.startswith("\r\x1b[K")
