"""What every provider must do. Each test runs against all four."""

import re
import subprocess
import tempfile

import jwt
import pytest
from conftest import BINARY, MASTER_KEY, ROOT, Service, blocks, free_port, run, wait_for
from provider_rigs import only

HOURLY = {"everySeconds": 3600, "alg": "ES256"}


def token_of(service, keyset="tokens"):
    return service.post(f"keysets/{keyset}/sign", claims={"sub": "ada"})["token"]


def verifies(service, token, keyset="tokens"):
    jwks = jwt.PyJWKSet.from_dict(service.jwks(keyset))
    key = jwks[jwt.get_unverified_header(token)["kid"]]
    # The service's clock may be ahead.
    return jwt.decode(token, key, options={"verify_iat": False})["sub"] == "ada"


def keys_of(service, keyset="tokens"):
    return service.call("GET", f"keysets/{keyset}/keys")["value"]


def active(service):
    return service.call("GET", "keysets/tokens/getActiveKey")


def codes(answer):
    return [warning["code"] for warning in answer.get("warnings", [])]


def test_each_algorithm_is_made_in_the_provider_and_verifies_from_the_jwks(site, rig):
    service = site.start()
    references = set()
    for alg in rig.algorithms:
        service.post("keysets", id=alg, provider="hsm")
        key = service.post(f"keysets/{alg}/generateKey", use="sig", alg=alg)
        assert (key["provider"], key["origin"], key["alg"]) == ("hsm", "generated", alg)
        references.add(key["reference"])
        batch = service.post(f"keysets/{alg}/signBatch", items=[{"claims": {"sub": "ada"}}] * 3)["value"]
        for token in [token_of(service, alg), *(item["token"] for item in batch)]:
            assert verifies(service, token, alg)
    assert rig.keys() == references and len(references) == len(rig.algorithms)
    assert service.call("GET", "providers")["value"] == [
        {"name": "hsm", "type": rig.settings["type"], "reachable": True}
    ]

    query_key = service.access_key("kind=query")
    for shown in [
        service.jwks("ES256")["keys"][0],
        service.send("GET", "keysets/ES256/getActiveKey", query_key).json(),
    ]:
        assert "x" in shown and not {"provider", "reference", "d"} & set(shown)


def test_a_keyset_rotates_into_the_provider_and_out_and_no_token_breaks(site):
    service = site.start()
    service.post("keysets", id="tokens", rotation=HOURLY)
    tokens, places = [], []

    def next_period():
        site.skip(3600)
        count = len(places) + 3
        wait_for(lambda: len(keys_of(service)) == count)
        places.append(active(service).get("provider"))
        tokens.append(token_of(service))
        assert all(verifies(service, token) for token in tokens)

    tokens.append(token_of(service))
    assert codes(service.call("PATCH", "keysets/tokens", provider="hsm")) == ["upcomingKeyKept"]
    next_period()
    next_period()
    assert codes(service.call("PATCH", "keysets/tokens", provider=None)) == ["upcomingKeyKept"]
    next_period()
    next_period()
    assert places == [None, "hsm", "hsm", None]


def test_an_existing_key_is_adopted_by_the_master_key_alone(site, rig):
    service, reference = site.start(), rig.add_signing_key()
    service.post("keysets", id="tokens")
    service.post("keysets", id="open", exportable=True)

    def refusal(reference, keyset="tokens", key=MASTER_KEY):
        return service.refusal("POST", f"keysets/{keyset}/adoptKey", key, provider="hsm", reference=reference)

    assert refusal(reference, key=service.access_key("kind=admin"))[:2] == (403, "forbidden")
    assert refusal(reference, "open")[0] == 400
    missing = "alias/legacy-2" if ":" in next(iter(rig.keys())) else "policy-keys-missing"
    for unfit in [missing, rig.add_wrapping_key(), "../sys/mounts", "https://localhost/keys/legacy"]:
        assert refusal(unfit)[:2] == (400, "invalidKey"), unfit
    assert keys_of(service) == []

    key = service.post("keysets/tokens/adoptKey", provider="hsm", reference=reference, kid="old")
    assert (key["kid"], key["origin"], key["alg"], key["provider"]) == ("old", "uploaded", "ES256", "hsm")
    assert key["reference"] in rig.keys()
    assert verifies(service, token_of(service))

    service.call("DELETE", "keysets/tokens")
    service.call("DELETE", "keysets/tokens.bak")
    site.skip(3600)
    assert site.run("provider", "unused", "hsm") == ""


def test_a_dry_run_and_a_refused_call_make_no_key(site, rig):
    service = site.start()
    assert len(service.post("keysets?dryRun=true", id="tokens", provider="hsm", rotation=HOURLY)["keys"]) == 2
    service.post("keysets", id="tokens", provider="hsm")
    assert service.post("keysets/tokens/generateKey?dryRun=true", use="sig")["provider"] == "hsm"
    for path, body in [
        ("keysets", {"id": "other", "provider": "unknown"}),
        ("keysets", {"id": "other", "provider": "hsm", "exportable": True}),
        ("keysets", {"id": "other", "provider": "hsm", "rotation": HOURLY | {"alg": "HS256"}}),
        ("keysets/tokens/generateKey", {"use": "enc"}),
        ("keysets/tokens/generateKey", {"use": "sig", "kty": "oct"}),
        ("keysets/tokens/generateKey", {"use": "sig", "nbf": "2031-01-01", "exp": "2030-01-01"}),
    ]:
        assert service.refusal("POST", path, **body)[0] == 400, body
    if "EdDSA" not in rig.algorithms:
        assert service.refusal("POST", "keysets/tokens/generateKey", use="sig", alg="EdDSA")[1] == "unsupportedKey"
    assert rig.keys() == set()


def test_a_wrapped_sealing_key_works_wherever_a_plain_one_does(site, rig):
    with site.start() as service:
        token = token_of(service, "default")
    site.run("provider", "wrap-sealing-key", "hsm", "policy-keys-mistyped", status=1)
    assert rig.keys() == set()

    reference = rig.add_wrapping_key()
    [wrapped] = site.run("provider", "wrap-sealing-key", "hsm", reference, POLICY_KEYS_DATA_DIR="none").split()
    assert site.env["POLICY_KEYS_SEALING_KEY"] not in wrapped
    with site.start(POLICY_KEYS_SEALING_KEY=wrapped) as service:
        assert verifies(service, token, "default")
    assert "cannot unwrap" in site.run(status=1, POLICY_KEYS_SEALING_KEY=wrapped, POLICY_KEYS_PROVIDERS=None)

    new_key = "ab" * 32
    [new] = site.run("provider", "wrap-sealing-key", "hsm", reference, POLICY_KEYS_SEALING_KEY=new_key).split()
    site.run("rekey", POLICY_KEYS_SEALING_KEY=wrapped, POLICY_KEYS_NEW_SEALING_KEY=new)
    for key in (new, new_key):
        with site.start(POLICY_KEYS_SEALING_KEY=key) as service:
            assert verifies(service, token, "default")


def test_a_restored_backup_signs_and_never_counts_the_keys_as_its_own(site):
    with site.start() as service:
        keys = service.post("keysets", id="tokens", provider="hsm", rotation=HOURLY)["keys"]
        site.run("backup", "keys.backup")
    site.env["POLICY_KEYS_DATA_DIR"] = str(site.directory / "restored")
    site.run("restore", "keys.backup")
    service = site.start()
    assert keys_of(service) == keys
    assert verifies(service, token_of(service))
    service.call("DELETE", "keysets/tokens")
    service.call("DELETE", "keysets/tokens.bak")
    site.skip(3600)
    assert site.run("provider", "unused", "hsm") == ""


@only("pkcs11")
def test_a_key_that_another_process_made_just_before_our_own_is_found(site, rig):
    service = site.start()
    service.post("keysets", id="tokens", provider="hsm")
    service.post("keysets/tokens/generateKey", use="sig", alg="ES256")
    reference = rig.add_signing_key()
    service.post("keysets/tokens/generateKey", use="sig", alg="ES256")
    assert service.post("keysets/tokens/adoptKey", provider="hsm", reference=reference)["reference"] == reference


def test_a_key_is_unused_once_no_keyset_or_backup_trusts_it(site, rig):
    service = site.start()
    settings = {"provider": "hsm", "rotation": HOURLY, "maxTokenLifetimeSeconds": 60}
    first = service.post("keysets", id="tokens", **settings)["keys"][0]["reference"]
    service.post("keysets/tokens/rotate")
    wait_for(lambda: len(keys_of(service)) == 3)
    service.call("DELETE", "keysets/tokens")
    assert site.run("provider", "unused", "hsm") == ""

    site.skip(121)
    assert site.run("provider", "unused", "hsm").split() == [first]
    assert len(rig.keys()) == 3
    assert site.run("provider", "unused", "hsm", "--destroy").split() == [first]
    assert len(rig.keys()) == 2 and first not in rig.keys()
    assert service.call("GET", "audit?action=providerKey.destroy")["value"][0]["reference"] == first

    service.call("DELETE", "keysets/tokens.bak")
    assert set(site.run("provider", "unused", "hsm").split()) == rig.keys()


@pytest.fixture
def postgres():
    port = free_port()
    with tempfile.TemporaryDirectory() as home:
        subprocess.run([ROOT / "tests/postgres.sh", "start", home, str(port)], check=True)
        yield f"postgres://tester:tester@127.0.0.1:{port}/postgres"
        subprocess.run([ROOT / "tests/postgres.sh", "stop", home], check=True)


@only("transit")
def test_nothing_is_destroyed_by_a_wrong_clock_or_on_a_read_only_database(postgres, site, rig):
    site.env["POLICY_KEYS_DATABASE_URL"] = postgres
    with site.start() as service:
        service.post("keysets", id="tokens", provider="hsm")
        service.post("keysets/tokens/generateKey", use="sig", alg="ES256", exp=service.now() + 30 * 86400)
        service.post("keysets", id="gone", provider="hsm", rotation=HOURLY)
        service.call("DELETE", "keysets/gone")
        service.call("DELETE", "keysets/gone.bak")
    site.skip(40 * 86400)
    assert "correct the clock" in site.run("provider", "unused", "hsm", "--destroy", status=1)
    site.skip(-40 * 86400)

    subprocess.run(["psql", "-qc", "ALTER ROLE tester SET default_transaction_read_only = on", postgres], check=True)
    assert len(site.run("provider", "unused", "hsm").split()) == 2
    assert "read-only" in site.run("provider", "unused", "hsm", "--destroy", status=1)
    assert len(rig.keys()) == 3


def test_three_replicas_make_one_key_for_each_of_twenty_rotations(postgres, site, rig):
    replicas = [site.start(POLICY_KEYS_DATABASE_URL=postgres) for _ in range(3)]
    # Short, since a replica that is a minute ahead of the database stops rotating.
    rotation = {"everySeconds": 2, "alg": "ES256"}
    replicas[0].post("keysets", id="tokens", provider="hsm", rotation=rotation, maxTokenLifetimeSeconds=20)
    for count in range(3, 23):
        site.skip(2)
        wait_for(lambda count=count: len(keys_of(replicas[0])) >= count)
    replicas[0].call("PATCH", "keysets/tokens", rotation={"everySeconds": 86400, "alg": "ES256"})
    wait_for(lambda: rig.keys() == {key["reference"] for key in keys_of(replicas[0])})
    assert len(rig.keys()) >= 22


@only("pkcs11")
def test_a_generated_key_can_only_sign_and_never_leaves_the_token(site, rig):
    site.start().post("keysets", id="tokens", provider="hsm", rotation={"everySeconds": 3600})
    listed = rig.tool("--list-objects --type privkey")
    assert re.findall(r"Usage:\s+(.*)", listed) == ["sign"] * 2
    assert re.findall(r"Access:\s+(.*)", listed) == ["sensitive, always sensitive, never extractable, local"] * 2


@only("pkcs11")
def test_the_page_moves_a_keyset_into_softhsm(rig):
    home = rig.directory / "reader"
    (home / "bin").mkdir(parents=True)
    (home / "bin/policy-keys").symlink_to(BINARY)
    (home / "providers.toml").write_text(blocks("docs/guides/hsm.md", "toml")[0])
    set_up, move = blocks("docs/guides/hsm.md", "sh")
    env = {"SOFTHSM2_CONF": str(home / "softhsm2.conf")}
    assert "reachable" in run("sh", set_up, home)
    env |= {"POLICY_KEYS_PROVIDERS": "providers.toml", "POLICY_KEYS_LISTEN": "127.0.0.1:0"}
    with Service(home, env=env):
        before = run("sh", "policy-keys sign --claim sub=ada", home)
        assert "generated in hsm" in run("sh", move, home)
        assert "ada" in run("sh", f"echo {before.strip()} | policy-keys verify", home)
