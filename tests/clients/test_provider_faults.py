"""Providers that die, fall silent, lie, or are set up wrongly."""

import os
import sqlite3
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import key_vault
import pytest
from conftest import blocks, wait_for
from provider_front import Answer
from provider_rigs import LIBRARIES, PAGE, SOFTHSM, only, over_http
from test_providers import HOURLY, active, codes, keys_of, token_of, verifies

UNAVAILABLE = (503, "providerUnavailable")


def try_to_sign(service):
    return service.refusal("POST", "keysets/tokens/sign", claims={})


def signs(service):
    return service.send("POST", "keysets/tokens/sign", claims={}).ok


def start_with_a_key(site, **env):
    service = site.start(**env)
    service.post("keysets", id="tokens", provider="hsm")
    assert service.post("keysets/tokens/generateKey", use="sig", alg="ES256")["provider"] == "hsm"
    return service


@pytest.mark.parametrize("outage", ["kill", "silence"])
def test_an_outage_stops_its_own_signatures_alone_and_rotation_catches_up(site, rig, outage):
    rig.make_it_fallible()
    with site.start() as service:
        first, second = service.post("keysets", id="tokens", provider="hsm", rotation=HOURLY)["keys"]
        service.post("keysets", id="software", rotation=HOURLY)
        token = token_of(service)
        getattr(rig, outage)()
        assert try_to_sign(service)[:2] == UNAVAILABLE
        assert service.call("GET", "providers")["value"][0]["reachable"] is False

    service = site.start()
    assert verifies(service, token) and service.post("keysets/tokens/verify", token=token)["valid"]
    assert service.post("keysets/tokens/rotate", revoke=True)["kid"] == second["kid"]
    assert [key["kid"] for key in service.jwks("tokens")["keys"]] == [second["kid"]]
    assert service.refusal("POST", "keysets/tokens/generateKey", use="sig")[:2] == UNAVAILABLE
    site.run("backup", "keys.backup")

    site.skip(3600)
    wait_for(lambda: len(keys_of(service, "software")) == 3)
    assert verifies(service, token_of(service, "software"), "software")
    wait_for(lambda: "providerUnavailable" in codes(service.call("GET", "keysets/tokens/status")))
    assert len(keys_of(service)) == 2

    rig.revive()
    wait_for(lambda: len(keys_of(service)) == 3 and signs(service))
    assert {key["provider"] for key in keys_of(service)} == {"hsm"}
    wait_for(lambda: "providerUnavailable" not in codes(service.call("GET", "keysets/tokens/status")))


def test_the_last_key_can_be_disabled_in_an_outage_and_software_is_the_way_out(site, rig):
    rig.make_it_fallible()
    service = site.start()
    keys = service.post("keysets", id="tokens", provider="hsm", rotation=HOURLY)["keys"]
    service.post("keysets", id="leaving", provider="hsm", rotation=HOURLY)
    rig.kill()
    for key in keys:
        service.call("PATCH", f"keysets/tokens/keys/{key['kid']}", status="disabled")
    assert service.jwks("tokens")["keys"] == []

    service.call("PATCH", "keysets/leaving", provider=None)
    for _ in range(2):
        service.post("keysets/leaving/rotate")
    assert verifies(service, token_of(service, "leaving"), "leaving")

    rig.revive()
    wait_for(lambda: signs(service))
    assert active(service)["provider"] == "hsm"


def test_callers_that_pile_up_on_a_silent_provider_take_no_threads(site, rig):
    rig.make_it_fallible()
    service = start_with_a_key(site)
    token_of(service)
    token_of(service, "default")
    threads = os.listdir(f"/proc/{service.process.pid}/task")
    rig.silence()
    with ThreadPoolExecutor(150) as pool:
        refusals = [pool.submit(try_to_sign, service) for _ in range(150)]
        most = 0
        while not all(refusal.done() for refusal in refusals):
            token_of(service, "default")
            most = max(most, len(os.listdir(f"/proc/{service.process.pid}/task")))
    assert {refusal.result()[:2] for refusal in refusals} == {UNAVAILABLE}
    # 64 calls reach the provider at once, so a thread for each would be far over this.
    assert most <= len(threads) + 16
    rig.revive()
    wait_for(lambda: signs(service))


@only("pkcs11")
def test_the_first_signature_after_a_lost_session_succeeds(site, rig):
    rig.make_it_fallible()
    service = start_with_a_key(site)
    token_of(service)
    rig.kill()
    rig.revive()
    assert verifies(service, token_of(service))


def die_before_a_new_key_is_stored(site, rig):
    """Gives the keys that were there before, and the one that is left over."""
    rig.make_it_fallible()
    service = start_with_a_key(site)
    held = rig.keys()
    with ThreadPoolExecutor() as pool, closing(sqlite3.connect(site.directory / "data/policy-keys.db")) as database:

        def records():
            return database.execute("SELECT count(*) FROM records").fetchone()

        # The provider is held until the order is stored. Then the write lock keeps the key from being stored.
        before = records()
        rig.silence()
        pool.submit(service.send, "POST", "keysets/tokens/generateKey", use="sig", alg="ES256")
        wait_for(lambda: records() != before)
        database.execute("BEGIN IMMEDIATE")
        rig.revive()
        # Not by listing the keys: SoftHSM can spoil a key that another process reads while it is being made.
        two_keys_made = 'duration_seconds_count{provider="hsm",operation="generate"} 2'
        wait_for(lambda: two_keys_made in service.send("GET", "../metrics").text)
        service.process.kill()
        service.process.wait()
    [left_over] = rig.keys() - held
    return held, left_over


def test_a_replica_that_dies_before_it_stores_its_key_leaves_one_that_is_found_later(site, rig):
    held, left_over = die_before_a_new_key_is_stored(site, rig)
    assert site.run("provider", "unused", "hsm") == ""
    site.skip(600)
    assert site.run("provider", "unused", "hsm", "--destroy").split() == [left_over]
    assert rig.keys() == held


@only("pkcs11")
@pytest.mark.parametrize("missing", ["pubkey", "privkey"])
def test_half_a_key_pair_that_was_left_over_is_found_too(site, rig, missing):
    _, left_over = die_before_a_new_key_is_stored(site, rig)
    rig.tool(f"--delete-object --type {missing} --label {left_over}")
    site.skip(600)
    assert site.run("provider", "unused", "hsm", "--destroy").split() == [left_over]
    assert left_over not in rig.tool("--list-objects")


def test_a_key_that_was_swapped_under_its_name_yields_no_token(site, rig):
    service = site.start()
    service.post("keysets", id="tokens")
    service.post("keysets/tokens/adoptKey", provider="hsm", reference=rig.add_signing_key())
    token_of(service)
    rig.swap_signing_key()
    assert try_to_sign(service)[:2] == UNAVAILABLE
    with site.start() as restarted:
        assert try_to_sign(restarted)[:2] == UNAVAILABLE


@over_http
def test_a_wrong_signature_yields_no_token(site, rig):
    service = start_with_a_key(site)
    answers = []

    def always_the_first_signature(call):
        if not call.mentions("/sign", ".Sign"):
            return rig.front.provider(call)
        answers.append(rig.front.provider(call))
        return answers[0]

    rig.front.answer = always_the_first_signature
    token_of(service)
    status, code, message = try_to_sign(service)
    assert (status, code) == UNAVAILABLE and "does not fit" in message
    assert service.refusal("POST", "keysets/tokens/signBatch", items=[{"claims": {}}])[:2] == UNAVAILABLE

    # A call that failed costs its caller nothing, or the second of these would be a 429.
    key = service.post("access-keys", kind="host", name="slow", limits={"perSecond": 1})["key"]
    for _ in range(2):
        assert service.refusal("POST", "keysets/tokens/sign", key, claims={})[:2] == UNAVAILABLE


@over_http
def test_a_throttled_call_is_repeated_and_a_missing_right_is_named(site, rig):
    service = start_with_a_key(site)
    refusals = []

    def refusing(call):
        return refusals.pop() if refusals and call.mentions("/sign", ".Sign") else rig.front.provider(call)

    rig.front.answer = refusing
    refusals += [rig.throttled] * 3
    assert verifies(service, token_of(service)) and refusals == []
    refusals += [rig.denied] * 2
    status, code, message = try_to_sign(service)
    assert (status, code) == UNAVAILABLE
    assert any(cause in message for cause in ("permission denied", "DeniedException for kms:Sign", "not authorized"))
    metrics = service.send("GET", "../metrics").text
    assert 'policy_keys_provider_failures_total{provider="hsm",operation="sign"} 1' in metrics


@over_http
def test_a_passing_fault_is_repeated_and_a_redirect_is_not_followed(site, rig):
    service = start_with_a_key(site)
    faults = []

    def faulty(call):
        if not (faults and call.mentions("/sign", ".Sign")):
            return rig.front.provider(call)
        if (fault := faults.pop()) == "hang up":
            raise ConnectionAbortedError
        return Answer(fault, None, {"Location": f"http://127.0.0.1:{rig.front.port}/elsewhere"})

    rig.front.answer = faulty
    for fault in (500, 502, 503, 504, 412, "hang up"):
        faults += [fault] * 2
        assert verifies(service, token_of(service)) and faults == []
    faults.append(307)
    status, code, message = try_to_sign(service)
    assert (status, code) == UNAVAILABLE and "set the provider's URL to the active node" in message
    assert not any(call.target == "/elsewhere" for call in rig.front.calls)


@only("kms")
def test_a_kms_key_that_is_denied_at_first_is_waited_for_and_not_made_again(site, rig):
    service = site.start()
    denials = [rig.denied] * 6
    rig.front.answer = lambda call: denials.pop() if denials and call.mentions("GetPublicKey") else rig.serve(call)
    keys = service.post("keysets", id="tokens", provider="hsm", rotation=HOURLY)["keys"]
    assert denials == [] and rig.keys() == {key["reference"] for key in keys}


@only("kms")
def test_a_kms_key_behind_a_proxys_503_is_taken_to_exist(site, rig):
    service = site.start()
    service.post("keysets", id="tokens", provider="hsm", rotation=HOURLY)

    def made_and_then_cut_off(call):
        answer = rig.serve(call)
        return Answer(503, None) if call.mentions("CreateKey") else answer

    rig.front.answer = made_and_then_cut_off
    service.post("keysets/tokens/rotate")
    wait_for(lambda: "up to a day" in str(service.call("GET", "keysets/tokens/status")))
    assert len(rig.keys()) == 2 + 1 + 3


@only("transit")
def test_signatures_that_wait_for_transit_share_a_request(site, rig):
    service = start_with_a_key(site)

    def sign_many_at_once():
        """Each batch asks for 16 signatures at a time, so together they take every request and more."""
        batches = [[{"claims": {"sub": "ada", "n": 100 * batch + item}} for item in range(50)] for batch in range(4)]
        with ThreadPoolExecutor(len(batches)) as pool:
            return list(pool.map(lambda items: service.send("POST", "keysets/tokens/signBatch", items=items), batches))

    def a_request_was_shared():
        tokens = [signed["token"] for answer in sign_many_at_once() for signed in answer.json()["value"]]
        assert len(tokens) == 200 and all(verifies(service, token) for token in tokens)
        return any(b"batch_input" in call.body for call in rig.front.calls)

    wait_for(a_request_was_shared)

    # Transit refuses a batch within a 200. Lone requests are let through, to leave that the only refusal.
    def with_a_version_that_is_not_there(call):
        if b"batch_input" in call.body:
            call.body = call.body.replace(b'"key_version":"1"', b'"key_version":"9"')
        return rig.front.provider(call)

    rig.front.answer = with_a_version_that_is_not_there
    [refused, *_] = wait_for(lambda: [answer for answer in sign_many_at_once() if not answer.ok])
    assert refused.status_code == 503 and "higher than the latest key version" in refused.text


def test_a_provider_that_has_left_the_file_stops_only_signing(site):
    with start_with_a_key(site) as service:
        token = token_of(service)
    service = site.start(POLICY_KEYS_PROVIDERS=None)
    assert verifies(service, token)
    status, code, message = try_to_sign(service)
    assert (status, code) == UNAVAILABLE and "missing from the file" in message
    assert service.call("PATCH", "keysets/tokens", addJti=True)["provider"] == "hsm"


@only("pkcs11")
@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"module": "/missing/library.so"}, "cannot load its module"),
        ({"token": "mistyped"}, "no token labelled 'mistyped'"),
        ({"pin_file": "pin-for-tests"}, "cannot use the file that 'pin_file' names"),
    ],
)
def test_a_wrong_pkcs11_setting_is_named_and_does_not_stop_the_start(site, rig, change, cause):
    rig.settings |= change
    assert cause in site.run("provider", "check", status=1)
    service = site.start()
    service.post("keysets", id="tokens", provider="hsm")
    assert cause in service.refusal("POST", "keysets/tokens/generateKey", use="sig")[2]


@only("pkcs11")
def test_a_wrong_pin_is_tried_once_and_again_when_its_file_changes(site, rig):
    # OpenSC's spy writes down each call that the service makes of the module.
    calls = site.directory / "calls"
    rig.settings["module"] = str(LIBRARIES / "pkcs11-spy.so")
    (site.directory / "pin").write_text("wrong-pin")
    rig.secrets.append("wrong-pin")
    service = site.start(PKCS11SPY=SOFTHSM, PKCS11SPY_OUTPUT=str(calls))
    service.post("keysets", id="tokens", provider="hsm")
    for _ in range(3):
        assert service.call("GET", "providers")["value"][0]["reachable"] is False
        assert "the PIN is wrong" in service.refusal("POST", "keysets/tokens/generateKey", use="sig")[2]
    assert calls.read_text().count(": C_Login") == 1
    (site.directory / "pin").write_text(f"{rig.pin}\r\n")
    wait_for(lambda: service.send("POST", "keysets/tokens/generateKey", use="sig").ok)


@only("transit")
def test_a_transit_token_is_replaced_through_its_file_and_a_missing_right_is_named(site, rig):
    service = start_with_a_key(site)
    [policy] = blocks(PAGE, "hcl")
    rig.bao("auth/token/revoke", token=rig.secrets[0])
    assert "refuses the token" in site.run("provider", "check", status=1)
    assert try_to_sign(service)[:2] == UNAVAILABLE
    rig.use_token(policy.replace("transit/sign/", "transit/verify/"), no_default_policy=True)
    assert "reachable" in site.run("provider", "check")
    assert "permission denied" in try_to_sign(service)[2]
    rig.use_token(policy)
    assert verifies(service, token_of(service))


@only("transit")
def test_a_transit_token_is_renewed_once_half_of_its_time_is_used(site, rig):
    token = rig.use_token(blocks(PAGE, "hcl")[0], ttl=3600)
    rig.bao("auth/token/renew", token=token, increment=600)
    site.run("provider", "check")
    assert rig.bao("auth/token/lookup", token=token)["data"]["ttl"] > 600


@only("kms")
def test_wrong_aws_credentials_and_a_token_too_long_for_eddsa_are_named(site):
    assert "InvalidSignatureException" in site.run("provider", "check", status=1, AWS_SECRET_ACCESS_KEY="wrong")
    service = site.start()
    service.post("keysets", id="tokens", provider="hsm", rotation={"everySeconds": 3600, "alg": "EdDSA"})
    assert service.refusal("POST", "keysets/tokens/sign", claims={"a": "a" * 4096})[:2] == (400, "limitExceeded")


@only("azure")
def test_azure_takes_a_federated_token_and_replaces_an_access_token_that_is_refused(site, rig):
    assert "AADSTS7000215" in site.run("provider", "check", status=1, AZURE_CLIENT_SECRET="wrong")
    (site.directory / "federated").write_text(key_vault.FEDERATED_TOKEN)
    service = start_with_a_key(site, AZURE_CLIENT_SECRET=None, AZURE_FEDERATED_TOKEN_FILE=f"{site.directory}/federated")
    [(_, bundle)] = (key for versions in rig.vault.keys.values() for key in versions.values())
    assert (bundle["key"]["kty"], bundle["key"]["key_ops"]) == ("EC-HSM", ["sign", "verify"])
    rig.vault.tokens.clear()
    wait_for(lambda: signs(service))
    bundle["attributes"]["enabled"] = False
    assert "disabled" in try_to_sign(service)[2]


@only("azure")
def test_a_vault_whose_certificate_is_not_trusted_gets_no_token(site, rig):
    del rig.settings["ca_file"]
    assert "certificate" in site.run("provider", "check", status=1)
    assert rig.front.calls == []
