import os
import subprocess
import tempfile
from pathlib import Path

import jwt
import pytest
import requests
from conftest import ROOT, Service, free_port, is_listening, wait_for

ALGORITHMS = ["RS256", "RS384", "RS512", "PS256", "PS384", "PS512", "ES256", "ES384", "ES512", "EdDSA"]


@pytest.mark.parametrize("alg", ALGORITHMS)
def test_pyjwt_verifies_from_the_issuer_url_alone(service, alg):
    issuer = service.post("keysets", id="k", rotation={"everySeconds": 86400, "alg": alg})["issuer"]
    token = service.post("keysets/k/sign", claims={"sub": "ada", "aud": "api", "big": 2**80})["token"]

    discovery = requests.get(f"{issuer}/.well-known/openid-configuration", timeout=60).json()
    key = jwt.PyJWKClient(discovery["jwks_uri"]).get_signing_key_from_jwt(token)
    algorithms = discovery["id_token_signing_alg_values_supported"]
    assert jwt.decode(token, key, algorithms, issuer=issuer, audience="api")["big"] == 2**80


def test_pyjwt_verifies_hs256_with_the_secret_as_typed(service):
    secret = " a shared sécret, long enough to sign with "
    service.post("keysets", id="k")
    service.post("keysets/k/uploadSecret", use="sig", k=secret)
    assert jwt.decode(service.post("keysets/k/sign", claims={"sub": "ada"})["token"], secret, ["HS256"])["sub"] == "ada"


def test_apache_admits_our_token_and_refuses_a_tampered_one(tmp_path):
    """Runs the configuration from the manual. mod_auth_openidc fetches a JWKS only over HTTPS."""
    with tempfile.TemporaryDirectory() as directory:
        site, port = Path(directory), free_port()
        site.chmod(0o755)
        request = "req -x509 -newkey rsa:2048 -nodes -subj /CN=test -addext subjectAltName=IP:127.0.0.1"
        request += " -addext basicConstraints=CA:FALSE"
        subprocess.run(f"openssl {request} -out tls.crt -keyout tls.key".split(), cwd=site, check=True)
        env = {"POLICY_KEYS_TLS_CERT": site / "tls.crt", "POLICY_KEYS_TLS_KEY": site / "tls.key"}
        with Service(tmp_path, env=env | {"POLICY_KEYS_LISTEN": "127.0.0.1:0"}) as service:
            manual = (ROOT / "docs/guides/verifying.md").read_text().split("```apache\n")[1].split("```")[0]
            modules = ["mpm_event", "authn_core", "authz_core", "authz_user", "auth_openidc"]
            (site / "api").mkdir()
            (site / "api/orders").write_text("the orders")
            (site / "apache.conf").write_text(
                "".join(f"LoadModule {name}_module /usr/lib/apache2/modules/mod_{name}.so\n" for name in modules)
                + ("User www-data\nGroup www-data\n" if os.geteuid() == 0 else "")
                + f"ServerName test\nListen 127.0.0.1:{port}\nDocumentRoot {site}\nPidFile pid\nErrorLog errors\n"
                + f"OIDCCABundlePath {site}/tls.crt\n"
                + manual.replace("https://keys.example.com", service.url.replace("http:", "https:"))
            )

            def sign(audience):
                command = [service.process.args[0], "sign", "--claim", "sub=ada", "--claim", f"aud={audience}"]
                return subprocess.check_output(
                    [*command, "--ca-cert", site / "tls.crt"], cwd=tmp_path, text=True
                ).strip()

            def get(token):
                headers = {"Authorization": f"Bearer {token}"}
                return requests.get(f"http://127.0.0.1:{port}/api/orders", headers=headers, timeout=60)

            # Apache signals its whole process group when it stops.
            command = ["/usr/sbin/apache2", "-d", site, "-f", "apache.conf", "-DFOREGROUND"]
            with subprocess.Popen(command, start_new_session=True) as apache:
                try:
                    wait_for(lambda: is_listening(port))
                    genuine, for_others = sign("orders"), sign("others")
                    assert get(genuine).text == "the orders", (site / "errors").read_text()
                    assert get(for_others).status_code == 401
                    tampered = genuine.rsplit(".", 1)[0] + "." + for_others.rsplit(".", 1)[1]
                    assert get(tampered).status_code == 401
                finally:
                    apache.terminate()
