"""Runs the examples in the README and the manual, as they are written."""

import json
import os
import re
import shutil
from pathlib import Path

import pytest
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
    start, first_token, *rest = (block.replace("127.0.0.1:8080", address) for block in blocks("README.md", "sh"))
    assert start == "cargo run --release\n"
    upload, sign, verify = (block for block in rest if "cargo " not in block)

    with Service(tmp_path, env={"POLICY_KEYS_LISTEN": address}):
        assert json.loads(run("sh", first_token, tmp_path))["sub"] == "ada"
        run("sh", upload + sign, tmp_path)
        assert "'sub': 'ada'" in run("sh", verify, tmp_path)
    with Service(tmp_path, env={"POLICY_KEYS_LISTEN": address}):
        assert "'sub': 'ada'" in run("sh", verify, tmp_path)


def test_the_examples_for_services_that_sign(service):
    variables = {"KEYS_URL": service.url, "KEYS_API_KEY": service.access_key("kind=host")}
    service.post("keysets", id="cookies", rotation={"everySeconds": 86400, "alg": "dir"})
    service.post("keysets", id="partner", exportable=True)
    service.post("keysets/partner/uploadSecret", use="sig", k="the partner's secret")
    signed, batch, encrypted, exported = (
        json.loads(run("sh", block, ROOT, **variables)) for block in blocks("docs/signing.md", "sh")
    )
    tokens = [signed["token"], *(item["token"] for item in batch["value"])]
    tokens += [
        run(language, blocks("docs/signing.md", language)[0], ROOT, **variables) for language in ("python", "js")
    ]
    assert [service.post("keysets/default/verify", token=token)["valid"] for token in tokens] == [True] * 5
    assert service.post("keysets/cookies/decrypt", token=encrypted["token"])["plaintext"] == "aGVsbG8"
    assert exported["secret"] == "the partner's secret"


@pytest.mark.parametrize("language", ["python", "js", "sh"])
def test_the_examples_for_relying_parties(service, language):
    [example] = blocks("docs/verifying.md", language)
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


def test_every_link_between_pages_leads_somewhere():
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
            linked = page.parent / target if target else page
            assert linked.exists(), f"{page.name}: {target}"
            if anchor:
                headings = re.findall(r"^#+ (.*)", linked.read_text(), re.MULTILINE)
                assert anchor in [re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings], anchor
