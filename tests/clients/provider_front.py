"""An HTTP server on loopback that stands before a provider, and can die, fall silent or alter its answers."""

import http.client
import json
import socket
import ssl
import threading
from contextlib import closing, suppress
from dataclasses import dataclass, field
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from conftest import free_port


@dataclass
class Call:
    method: str
    target: str
    headers: dict
    body: bytes

    def mentions(self, *words):
        """KMS names the action in a header, and the others in the path."""
        action = self.headers.get("x-amz-target", self.target)
        return any(word in action for word in words)


@dataclass
class Answer:
    status: int
    json: object
    headers: dict = field(default_factory=dict)


def forward(port, call):
    with closing(http.client.HTTPConnection("127.0.0.1", port, timeout=60)) as connection:
        connection.request(call.method, call.target, call.body, call.headers)
        response = connection.getresponse()
        return Answer(response.status, json.loads(response.read() or "null"))


class Server(ThreadingHTTPServer):
    request_queue_size = 256

    def handle_error(self, *_):
        """Clients hang up when they time out."""


class Front:
    def __init__(self, provider, certificate=None):
        self.provider, self.certificate = provider, certificate
        self.port = free_port()
        # A test replaces this to step in between.
        self.answer = provider
        self.calls = []
        self.speaks = threading.Event()
        self.server = None
        self.revive()

    def revive(self):
        self.speaks.set()
        if self.server:
            return
        front, self.connections = self, []

        class Handler(BaseHTTPRequestHandler):
            protocol_version = "HTTP/1.1"
            disable_nagle_algorithm = True

            def setup(self):
                super().setup()
                front.connections.append(self.connection)

            def serve(self):
                body = self.rfile.read(int(self.headers.get("content-length", 0)))
                call = Call(self.command, self.path, {name.lower(): text for name, text in self.headers.items()}, body)
                front.calls.append(call)
                front.speaks.wait()
                answer = front.answer(call)
                content = b"" if answer.json is None else json.dumps(answer.json).encode()
                self.send_response(answer.status)
                usual = {"Content-Type": "application/json", "Content-Length": len(content)}
                for name, value in (usual | answer.headers).items():
                    self.send_header(name, value)
                self.end_headers()
                self.wfile.write(content)

            do_GET = do_POST = do_PUT = do_PATCH = do_DELETE = serve

            def log_message(self, *_):
                pass

        self.server = Server(("127.0.0.1", self.port), Handler)
        if self.certificate:
            context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
            context.load_cert_chain(self.certificate)
            self.server.socket = context.wrap_socket(
                self.server.socket, server_side=True, do_handshake_on_connect=False
            )
        threading.Thread(target=self.server.serve_forever, args=(0.02,), daemon=True).start()

    def silence(self):
        self.speaks.clear()

    def kill(self):
        if not self.server:
            return
        self.server.shutdown()
        self.server.server_close()
        self.server = None
        for connection in self.connections:
            with suppress(OSError):
                connection.shutdown(socket.SHUT_RDWR)
