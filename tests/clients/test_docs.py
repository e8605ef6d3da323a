"""Runs the examples in the README and the manual, as they are written."""

import json
import os
import re
import runpy
import shutil
from pathlib import Path

import jwt
import pytest
import yaml
from conftest import BINARY, KEYS, PASSWORD, ROOT, Service, blocks, free_port, run


@pytest.mark.parametrize("pfx", ["own", "outside"])
def test_the_readme_leads_to_a_token_that_verifies_after_kill_9(tmp_path, pfx):
    source, password = KEYS / "openssl-default.p12", PASSWORD
    if pfx == "outside":
        if "POLICY_KEYS_TEST_VECTORS" not in os.environ:
            pytest.skip("needs the outside test vectors")
        source, password = Path(os.environ["POLICY_KEYS_TEST_VECTORS"]) / "pkcs12/ossl-default.p12", "changeit"
    shutil.copy(source, tmp_path / "signing.pfx")
    (tmp_path / "password.txt").write_text(f"{password}\n")
    (tmp_path / "target/release").mkdir(parents=True)
    (tmp_path / "target/release/policy-keys").symlink_to(BINARY)
    address = f"127.0.0.1:{free_port()}"
    start, test, *steps = (block.replace("127.0.0.1:8080", address) for block in blocks("README.md", "sh"))
    assert (start, test) == ("cargo run --release\n", "cargo test\n")

    def subject_of(token, keyset):
        issuer = f"http://{address}/oidc/{keyset}"
        key = jwt.PyJWKClient(f"{issuer}/.well-known/jwks.json").get_signing_key_from_jwt(token.strip())
        return jwt.decode(token.strip(), key, issuer=issuer, audience="orders")["sub"]

    with Service(tmp_path, env={"POLICY_KEYS_LISTEN": address}):
        output = run("sh", "".join(steps), tmp_path)
        assert json.JSONDecoder().raw_decode(output)[0]["sub"] == "ada"
        assert subject_of(re.findall(r"^eyJ.*", output, re.MULTILINE)[0], "default") == "billing"
    with Service(tmp_path, env={"POLICY_KEYS_LISTEN": address}):
        assert subject_of((tmp_path / "token").read_text(), "tokens") == "ada"


def test_the_examples_for_services_that_sign(service):
    variables = {"KEYS_URL": service.url, "KEYS_API_KEY": service.access_key("kind=host")}
    service.post("keysets", id="cookies", rotation={"everySeconds": 86400, "alg": "dir"})
    service.post("keysets", id="partner", exportable=True)
    service.post("keysets/partner/uploadSecret", use="sig", k="the partner's secret")
    signed, batch, encrypted, exported = (
        json.loads(run("sh", block, ROOT, **variables)) for block in blocks("docs/reference/signing.md", "sh")
    )
    tokens = [signed["token"], *(item["token"] for item in batch["value"])]
    tokens += [
        run(language, blocks("docs/reference/signing.md", language)[0], ROOT, **variables)
        for language in ("python", "js")
    ]
    assert [service.post("keysets/default/verify", token=token)["valid"] for token in tokens] == [True] * 5
    assert service.post("keysets/cookies/decrypt", token=encrypted["token"])["plaintext"] == "aGVsbG8"
    assert exported["secret"] == "the partner's secret"


@pytest.mark.parametrize("language", ["python", "js", "sh"])
def test_the_examples_for_relying_parties(service, language):
    [example] = blocks("docs/guides/verifying.md", language)
    variables = {
        "ISSUER": f"{service.url}/oidc/default",
        "KEYS_URL": service.url,
        "KEYS_API_KEY": service.access_key("kind=query"),
    }

    def accepts(audience):
        token = service.post("keysets/default/sign", claims={"sub": "ada", "aud": audience})["token"]
        try:
            return "ada" in run(language, example, ROOT, TOKEN=token, **variables)
        except AssertionError:
            return False

    assert accepts("orders") and not accepts("others")


PAGES = [*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md"), ROOT / "examples/README.md"]


def links_of(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        yield (page.parent / target).resolve() if target else page, anchor


def leads_somewhere(file, anchor):
    if not anchor or not file.exists():
        return file.exists()
    headings = re.findall(r"^#+ (.*)", file.read_text(), re.MULTILINE)
    return anchor in [re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings]


def test_every_link_leads_somewhere_and_the_index_leads_everywhere():
    links = [link for page in PAGES for link in links_of(page)]
    for file in [*ROOT.glob("deploy/*"), *ROOT.glob("*.yml"), ROOT / "docs/alerts.yml", ROOT / "bench/run"]:
        links += [(ROOT / path, anchor) for path, anchor in re.findall(r"(docs/\S+\.md)#?(\w*)", file.read_text())]
    assert [link for link in links if not leads_somewhere(*link)] == []
    assert set(ROOT.glob("docs/*/*")) <= {file for file, _ in links_of(ROOT / "docs/README.md")}


@pytest.mark.parametrize(
    ("source", "pattern", "pages"),
    [
        ("src/warning.rs", r'^    \w+ = "(\w+)",', "reference/warnings.md"),
        ("src/error.rs", r'=> \("(\w+)", \d+\)', "reference/*.md"),
        ("src/http/metrics.rs", r'register\(\s*"(\w+)"', "operations/monitoring.md"),
    ],
)
def test_the_manual_names_every_warning_error_and_metric(source, pattern, pages):
    names = re.findall(pattern, (ROOT / source).read_text(), re.MULTILINE)
    page = "".join(file.read_text() for file in ROOT.glob(f"docs/{pages}"))
    assert len(names) > 15
    assert [name for name in names if not re.search(rf"`{name}(_total)?[`{{]", page)] == []


def test_every_alert_links_to_its_entry_in_the_runbook():
    for rule in yaml.safe_load((ROOT / "docs/alerts.yml").read_text())["groups"][0]["rules"]:
        entry = rule["alert"].removeprefix("PolicyKeys").lower()
        assert rule["annotations"]["runbook"] == f"docs/operations/runbook.md#{entry}"


def test_the_command_reference_has_every_flag_as_it_is_now():
    current = runpy.run_path(ROOT / "tests/generate_reference.py")["help_of"]()
    assert "--signing-log" in current and "=== policy-keys key upload ===" in current
    assert (ROOT / "docs/reference/commands.txt").read_text() == current, "run tests/generate_reference.py"
