"""A real Kubernetes API server with RBAC, on loopback. It issues tokens and checks manifests, and runs no pod."""

import json
import subprocess
from contextlib import contextmanager

from conftest import STOCK, free_port, running, wait_for

ISSUER = "https://kubernetes.default.svc.cluster.local"


class Cluster:
    def __init__(self, directory):
        self.directory, self.port, self.etcd = directory, free_port(), f"http://127.0.0.1:{free_port()}"
        self.url = f"https://127.0.0.1:{self.port}"
        self.config = directory / "kubeconfig"
        (directory / "tokens.csv").write_text("admin-token,admin,admin,system:masters\n")
        config = {
            "clusters": [{"name": "c", "cluster": {"server": self.url, "certificate-authority": "server.crt"}}],
            "users": [{"name": "u", "user": {"token": "admin-token"}}],
            "contexts": [{"name": "x", "context": {"cluster": "c", "user": "u"}}],
            "current-context": "x",
        }
        self.config.write_text(json.dumps(config))
        # Self-signed and with CA:TRUE, as this command makes it.
        self.openssl(
            "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout server.key -out server.crt "
            "-subj /CN=kubernetes -addext subjectAltName=IP:127.0.0.1"
        )

    def openssl(self, line):
        subprocess.run(["openssl", *line.split()], cwd=self.directory, check=True, capture_output=True)

    def try_kubectl(self, line):
        command = [STOCK / "bin/kubectl", "--kubeconfig", self.config, *line.split()]
        return subprocess.run(command, env={"HOME": str(self.directory)}, text=True, capture_output=True, check=False)

    def kubectl(self, line):
        ran = self.try_kubectl(line)
        assert ran.returncode == 0, ran.stderr
        return ran.stdout

    @contextmanager
    def api_server(self, *keys):
        """It signs tokens with the first of these keys, and accepts and publishes all."""
        for key in keys:
            if not (self.directory / key).exists():
                self.openssl(f"genrsa -out {key} 2048")
        flags = f"""--etcd-servers={self.etcd} --secure-port={self.port} --bind-address=127.0.0.1
            --advertise-address=127.0.0.1 --endpoint-reconciler-type=none --authorization-mode=RBAC
            --token-auth-file=tokens.csv --tls-cert-file=server.crt --tls-private-key-file=server.key
            --service-cluster-ip-range=10.0.0.0/24 --service-account-issuer={ISSUER}
            --service-account-signing-key-file={keys[0]} """
        flags += " ".join(f"--service-account-key-file={key}" for key in keys)
        with self.run("kube-apiserver", flags):
            wait_for(lambda: self.try_kubectl("get --raw /readyz").returncode == 0)
            yield

    @contextmanager
    def run(self, program, flags):
        with (self.directory / f"{program}.log").open("a") as log:
            with running([STOCK / "bin" / program, *flags.split()], cwd=self.directory, env={}, stderr=log):
                yield


@contextmanager
def cluster_in(directory):
    """Its store runs, and its API server is yet to be started."""
    cluster, peer = Cluster(directory), f"http://127.0.0.1:{free_port()}"
    flags = f"""--data-dir=etcd --unsafe-no-fsync --listen-client-urls={cluster.etcd}
        --advertise-client-urls={cluster.etcd} --listen-peer-urls={peer} --initial-advertise-peer-urls={peer}
        --initial-cluster=default={peer}"""
    with cluster.run("etcd", flags):
        yield cluster
