"""A throw-away PostgreSQL, behind a relay that can fall silent."""

import contextlib
import select
import socket
import subprocess
import threading
from collections.abc import Iterator
from pathlib import Path

from servers import ROOT, free_address


class Postgres:
    def __init__(self, home: Path, port: int, relay: socket.socket) -> None:
        self.home = home
        self.port = port
        self.url = f"postgres://tester:tester@127.0.0.1:{port}/postgres"
        self.url_of_relay = f"postgres://tester:tester@127.0.0.1:{relay.getsockname()[1]}/postgres"
        # While this is set, connections through the relay stay open and carry nothing.
        self.is_silent = False
        threading.Thread(target=self._accept, args=(relay,), daemon=True).start()

    @staticmethod
    @contextlib.contextmanager
    def start(home: Path) -> Iterator["Postgres"]:
        home.mkdir()
        port = int(free_address().split(":")[1])
        subprocess.check_call([ROOT / "tests/postgres.sh", "start", home, str(port)])
        with socket.create_server(("127.0.0.1", 0)) as relay:
            postgres = Postgres(home, port, relay)
            try:
                yield postgres
            finally:
                postgres.stop()

    def stop(self) -> None:
        subprocess.check_call([ROOT / "tests/postgres.sh", "stop", self.home])

    def _accept(self, relay: socket.socket) -> None:
        with contextlib.suppress(OSError):
            while True:
                threading.Thread(target=self._carry, args=(relay.accept()[0],), daemon=True).start()

    def _carry(self, client: socket.socket) -> None:
        with contextlib.suppress(OSError), client, socket.create_connection(("127.0.0.1", self.port)) as server:
            while True:
                sender = select.select([client, server], [], [])[0][0]
                data = sender.recv(65536)
                if not data:
                    return
                if not self.is_silent:
                    (server if sender is client else client).sendall(data)
