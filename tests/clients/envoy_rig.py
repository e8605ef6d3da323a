"""A real Envoy on loopback, with one listener."""

import json
import shutil
import sys
from contextlib import contextmanager
from pathlib import Path

from conftest import free_port, is_listening, running, wait_for


def address(port):
    return {"socket_address": {"address": "127.0.0.1", "port_value": port}}


def typed(name, config):
    return {"name": name, "typed_config": {"@type": f"type.googleapis.com/envoy.extensions.filters.{name}"} | config}


def cluster(name, port):
    endpoints = [{"lb_endpoints": [{"endpoint": {"address": address(port)}}]}]
    return {"name": name, "load_assignment": {"cluster_name": name, "endpoints": endpoints}}


@contextmanager
def envoy(service, http_filter, action, clusters=(), secrets=()):
    """Every request passes the filter, and then takes the action. The cluster `keys` is the service."""
    port = free_port()
    routes = [{"match": {"prefix": "/"}} | action]
    manager = {
        "stat_prefix": "api",
        "route_config": {"virtual_hosts": [{"name": "api", "domains": ["*"], "routes": routes}]},
        "http_filters": [http_filter, typed("http.router.v3.Router", {})],
    }
    filters = [typed("network.http_connection_manager.v3.HttpConnectionManager", manager)]
    resources = {
        "listeners": [{"address": address(port), "filter_chains": [{"filters": filters}]}],
        "clusters": [cluster("keys", int(service.url.rsplit(":", 1)[1])), *clusters],
        "secrets": secrets,
    }
    program = shutil.which("envoy", path=Path(sys.executable).parent)
    config = json.dumps({"static_resources": resources})
    with running([program, "--config-yaml", config, "--concurrency", "1", "--disable-hot-restart"]) as process:
        wait_for(lambda: process.poll() is not None or is_listening(port))
        yield port


def guarded_api(service, keyset, audience):
    """It gives one metric to a request with a token of that keyset, and a 401 to any other."""
    issuer = f"{service.url}/oidc/{keyset}"
    jwks = {"uri": f"{issuer}/.well-known/jwks.json", "cluster": "keys", "timeout": "30s"}
    authentication = {
        "providers": {"keys": {"issuer": issuer, "audiences": [audience], "remote_jwks": {"http_uri": jwks}}},
        "rules": [{"match": {"prefix": "/"}, "requires": {"provider_name": "keys"}}],
    }
    response = {"direct_response": {"status": 200, "body": {"inline_string": "orders_open 7\n"}}}
    return envoy(service, typed("http.jwt_authn.v3.JwtAuthentication", authentication), response)
