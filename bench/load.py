"""One request, sent once to check its answer or many times under wrk."""

import json
import ssl
import subprocess
import tempfile
import time
import urllib.error
import urllib.request
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

# Like wrk, it takes the certificate that was made for this run on trust.
TLS = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
TLS.check_hostname = False
TLS.verify_mode = ssl.CERT_NONE
OPENER = urllib.request.build_opener(urllib.request.ProxyHandler({}), urllib.request.HTTPSHandler(context=TLS))

REPORT = """
done = function(summary, latency)
  local errors = summary.errors
  print(string.format('{"rate":%f,"median_ms":%f,"p99_ms":%f,"refused":%d,"broken":%d}',
    (summary.requests - errors.status) / summary.duration * 1e6, latency:percentile(50) / 1e3,
    latency:percentile(99) / 1e3, errors.status, errors.connect + errors.read + errors.write + errors.timeout))
end
"""


@dataclass(frozen=True)
class Result:
    rate: float
    median_ms: float
    p99_ms: float
    refused: int
    broken: int


@dataclass(frozen=True)
class Request:
    url: str
    headers: dict[str, str] = field(default_factory=dict)
    # Text is sent as it is, and anything else as JSON.
    body: Any = None
    is_right: Callable[[Any], bool] = lambda _: True
    # Lua that wrk runs in place of sending the one request again and again.
    script: str = ""
    # By default POST with a body, and else GET.
    method: str | None = None

    def body_text(self) -> str:
        return self.body if isinstance(self.body, str) else json.dumps(self.body)

    def raw(self) -> bytes:
        data = None if self.body is None else self.body_text().encode()
        request = urllib.request.Request(self.url, data, self.headers, method=self.method)
        with OPENER.open(request, timeout=120) as response:
            return bytes(response.read())

    def status(self) -> int:
        """200 for any success."""
        try:
            self.raw()
        except urllib.error.HTTPError as error:
            return error.code
        return 200

    def send(self) -> Any:
        answer = json.loads(self.raw() or "null")
        if not self.is_right(answer):
            raise RuntimeError(f"a wrong answer from {self.url}")
        return answer

    def milliseconds(self, status: int = 200) -> float:
        """How long one call takes, which must end with this status."""
        started = time.perf_counter()
        if status == 200:
            self.send()
        elif (got := self.status()) != status:
            raise RuntimeError(f"{self.url} should give {status}, and gave {got}")
        return (time.perf_counter() - started) * 1000

    def load(self, seconds: int, connections: int = 32) -> Result:
        with tempfile.NamedTemporaryFile("w", suffix=".lua") as script:
            if self.body is not None:
                script.write(f'wrk.method = "POST"\nwrk.body = [==[{self.body_text()}]==]\n')
            script.writelines(f'wrk.headers["{name}"] = "{value}"\n' for name, value in self.headers.items())
            script.write(self.script + REPORT)
            script.flush()
            command = ["wrk", "-t1", f"-c{connections}", f"-d{seconds}", "--timeout=60", "-s", script.name, self.url]
            return Result(**json.loads(subprocess.check_output(command).splitlines()[-1]))

    def measure(self, seconds: int, connections: int = 32) -> Result:
        """Checks the answer before and after, and that every one in between was a success."""
        self.send()
        result = self.load(seconds, connections)
        self.send()
        if result.refused or result.broken or not result.rate:
            raise RuntimeError(f"{self.url} failed under load: {result}")
        return result
