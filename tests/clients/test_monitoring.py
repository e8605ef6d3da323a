"""The alert rules under promtool, and shipping the audit trail."""

import json
import re
import shutil
import subprocess
from contextlib import contextmanager

import requests
import yaml
from conftest import BINARY, MASTER_KEY, ROOT, Service, free_port, running, wait_for
from provider_rigs import only
from test_provider_faults import start_with_a_key

RULES = ROOT / "docs/alerts.yml"
UP = 'up{job="policy-keys"}'
# For each alert, a series with a value each minute: well for 30 minutes, unwell for 30, and then well again.
STEADY, RISING = "{0}x29 {1}x29 {0}x120", "0x29 0+600x29 17400x120"
SERIES = {
    "Down": (UP, STEADY.format(1, 0)),
    "ReplicaDown": (UP, STEADY.format(1, 0)),
    "Absent": (UP, "1x29 stale _x29 1x120"),
    "NoActiveKey": ("seconds_until_no_active_key", STEADY.format(100, 0)),
    "GapAhead": ("seconds_until_no_active_key", STEADY.format(2592000, 2591999)),
    "Stale": ("staleness_seconds", STEADY.format(60, 61)),
    "HistoryReplaced": ("history_replaced_total", "0x29 1x150"),
    "ClockSkew": ("clock_skew_seconds", STEADY.format(30, -31)),
    "DamagedRecord": ("damaged_records", STEADY.format(0, 1)),
    "NewerRecord": ("newer_records", STEADY.format(0, 1)),
    "RotationOverdue": ("overdue_rotations", STEADY.format(0, 1)),
    "SigningFails": ("signing_fails", STEADY.format(0, 1)),
    "ProviderDown": ("provider_reachable", STEADY.format(1, 0)),
    "ProviderFailing": ('provider_failures_total{operation="sign"}', RISING),
    "Failing": ('requests_total{status="503"}', RISING),
    "Refusals": ("refusals_total", RISING),
    "IssuerFailing": ("issuer_reachable", STEADY.format(1, 0)),
    "AccessKeyExpires": ("seconds_until_access_key_expires", STEADY.format(1209600, 0)),
    "CertificateExpires": ("seconds_until_certificate_expires", STEADY.format(2592000, 86400)),
    "LogLinesDropped": ("log_lines_dropped_total", RISING),
}


def test_every_alert_fires_and_clears(tmp_path):
    def case(alert):
        series, values = SERIES[alert.removeprefix("PolicyKeys")]
        firing = f'count(ALERTS{{alertname="{alert}", alertstate="firing"}}) or vector(0)'
        return {
            "name": alert,
            "interval": "1m",
            "input_series": [{"series": series if series == UP else f"policy_keys_{series}", "values": values}],
            "promql_expr_test": [
                {"expr": firing, "eval_time": f"{minute}m", "exp_samples": [{"labels": "{}", "value": count}]}
                for minute, count in [(25, 0), (55, 1), (150, 0)]
            ],
        }

    alerts = [rule["alert"] for rule in yaml.safe_load(RULES.read_text())["groups"][0]["rules"]]
    assert len(alerts) == len(SERIES)
    (tmp_path / "cases.yml").write_text(yaml.dump({"rule_files": [str(RULES)], "tests": list(map(case, alerts))}))
    subprocess.run(["promtool", "test", "rules", tmp_path / "cases.yml"], check=True)


@only("pkcs11")
def test_the_alert_rules_name_metrics_that_exist(site):
    service = start_with_a_key(site)
    service.call("GET", "providers")
    service.post("access-keys", kind="metrics", name="ending", exp=service.now() + 3600)
    certificate = {"subject": "CN=a", "validForSeconds": 86400}
    service.post("keysets", id="certified", certificate=certificate, rotation={"everySeconds": 9999999, "alg": "ES256"})
    rule = {"issuer": f"http://127.0.0.1:{free_port()}", "audience": "a", "match": {"sub": "a"}, "role": "Reader"}
    service.call("PUT", "trust-rules/away", **rule)
    requests.get(f"{service.url}/metrics", timeout=60)

    def missing():
        metrics = requests.get(f"{service.url}/metrics", headers={"api-key": MASTER_KEY}, timeout=60).text
        return set(re.findall(r"policy_keys_\w+", RULES.read_text())) - set(re.findall(r"^\w+", metrics, re.MULTILINE))

    wait_for(lambda: "policy_keys_issuer_reachable" not in missing())
    assert missing() == set()


class Shipper:
    """Appends the trail to a file, and goes on after the file's last event."""

    def __init__(self, directory):
        self.file, self.errors = directory / "audit.jsonl", directory / "errors"
        self.env = {"POLICY_KEYS_MASTER_KEY": MASTER_KEY, "POLICY_KEYS_LISTEN": f"127.0.0.1:{free_port()}"}
        self.file.touch()

    def events(self):
        return [json.loads(line) for line in self.file.read_text().split("\n")[:-1]]

    def wait_until_it_has(self, service):
        last = service.call("GET", "audit?$top=1")["value"]
        wait_for(lambda: self.events()[-1:] == last)

    @contextmanager
    def following(self, start="--resume={file}"):
        after = [start.format(file=self.file)]
        env = {"POLICY_KEYS_URL": f"http://{self.env['POLICY_KEYS_LISTEN']}", "POLICY_KEYS_API_KEY": MASTER_KEY}
        with self.file.open("a") as output, self.errors.open("w") as errors:
            with running([BINARY, "audit", "--follow", "--json", *after], env=env, stdout=output, stderr=errors) as it:
                yield it


def test_following_misses_and_repeats_nothing_across_restarts(tmp_path):
    shipper = Shipper(tmp_path)
    with Service(tmp_path, env=shipper.env) as service:
        # More than a page.
        for number in range(350):
            service.post("keysets", id=f"k{number}", rotation={"everySeconds": 86400, "alg": "HS256"})
        with shipper.following():
            shipper.wait_until_it_has(service)
        service.post("keysets", id="while-it-was-stopped")
        with shipper.following(f"--after={shipper.events()[-1]['id']}"):
            shipper.wait_until_it_has(service)
        service.post("keysets", id="and-again")
        with shipper.following():
            shipper.wait_until_it_has(service)
            service.__exit__()
            wait_for(lambda: "trying again" in shipper.errors.read_text())
            subprocess.run([BINARY, "recover"], cwd=tmp_path, env={}, check=True, capture_output=True)
            with Service(tmp_path, env=shipper.env) as restarted:
                restarted.post("keysets", id="after-the-restart")
                shipper.wait_until_it_has(restarted)
                pages = [restarted.call("GET", f"audit?$skip={skip}")["value"] for skip in (0, 1000)]
    assert shipper.events() == (pages[0] + pages[1])[::-1]
    assert len(pages[1]) > 0 and "local" in {event["actor"] for event in shipper.events()}


def test_following_ends_when_lost_history_has_reused_its_last_id(tmp_path):
    shipper, (old, new) = Shipper(tmp_path), (tmp_path / "old", tmp_path / "new")
    old.mkdir()
    with Service(old, env=shipper.env):
        pass
    shutil.copytree(old, new)
    with Service(new) as fork:
        fork.post("keysets", id="other")
        fork.post("keysets", id="later")
    with Service(old, env=shipper.env) as service, shipper.following() as follower:
        service.post("keysets", id="lost")
        shipper.wait_until_it_has(service)
        service.__exit__()
        with Service(new, env=shipper.env):
            assert follower.wait(60) == 1
            with shipper.following() as restarted:
                assert restarted.wait(60) == 1
    assert "is gone or differs" in shipper.errors.read_text() and shipper.events()[-1]["keyset"] == "lost"
