"""The page on sharing the service between teams, command by command. `sso.test.js` has the sign-in itself."""

from conftest import MASTER_KEY, Service, blocks, put_on_path, run
from test_workloads import mock_issuer, token_of

PAGE = "docs/guides/teams.md"


def test_two_teams_an_auditor_and_a_pipeline_without_the_master_key(tmp_path):
    put_on_path(tmp_path)
    give_roles, make_keys, plan_and_apply, regenerate, audit = blocks(PAGE, "sh")

    def as_member_of(group, commands):
        token = token_of(
            issuer, {"aud": "policy-keys", "sub": group, "email": f"{group}@example.com", "groups": [group]}
        )
        (tmp_path / "token").write_text(token)
        return run("sh", commands, tmp_path, POLICY_KEYS_API_KEY_FILE="token")

    env = {"POLICY_KEYS_MASTER_KEY": MASTER_KEY, "POLICY_KEYS_LISTEN": "127.0.0.1:0", "POLICY_KEYS_HARDENED": "true"}
    with mock_issuer("") as issuer, Service(tmp_path, env=env) as service:
        for name, file in zip(("people.toml", "shop.toml"), blocks(PAGE, "toml"), strict=True):
            (tmp_path / name).write_text(file.replace("https://login.example.com", issuer))
        run("sh", give_roles, tmp_path)
        assert service.refusal("GET", "whoami")[0] == 403

        as_member_of(
            "bank", "policy-keys keyset create bank-tokens; policy-keys access-key create role b --role Reader:bank-*"
        )
        as_member_of("shop", make_keys + "policy-keys access-key create role by-hand --role Reader:shop-*")
        output = as_member_of("shop", plan_and_apply)
        assert output.count("create keyset shop-tokens") == output.count("delete access key role:by-hand") == 2
        assert output.count("delete ") == 2
        as_member_of("shop", regenerate)
        key = (tmp_path / "checkout.key").read_text().strip()
        assert service.send("POST", "keysets/shop-tokens/sign", key, claims={}).ok

        everything = "policy-keys export; policy-keys audit --json"
        assert "bank" not in as_member_of("shop", everything) and "shop" not in as_member_of("bank", everything)
        seen = as_member_of("security", audit)
        assert all(part in seen for part in ("shop@example.com", "bank-tokens", "shop-deploy")) and key not in seen
