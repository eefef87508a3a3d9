"""Real etcd members on loopback, a client for them, and a proxy through which a test can disturb a manager's calls."""

import base64
import contextlib
import http.client
import json
import ssl
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from harness import Handler, own_origin, run
from servers import Server, free_port, scratch, serving, url


def encode(text: str) -> str:
    return base64.b64encode(text.encode()).decode()


def under(prefix: str) -> dict[str, str]:
    """The range of the keys under `prefix/`."""
    return {"key": encode(f"{prefix}/"), "range_end": encode(f"{prefix}0")}


@dataclass(frozen=True)
class Client:
    port: int
    tls: ssl.SSLContext | None = None
    token: str = ""

    def send(self, route: str, request: dict) -> tuple[int, bytes]:
        if self.tls:
            connection: http.client.HTTPConnection = http.client.HTTPSConnection(
                "127.0.0.1", self.port, timeout=30, context=self.tls
            )
        else:
            connection = http.client.HTTPConnection("127.0.0.1", self.port, timeout=30)
        with contextlib.closing(connection):
            headers = {"Authorization": self.token} if self.token else {}
            connection.request("POST", f"/v3/{route}", json.dumps(request), headers)
            response = connection.getresponse()
            return response.status, response.read()

    def call(self, route: str, request: dict) -> dict:
        status, body = self.send(route, request)
        if status != 200:
            raise AssertionError(f"{status} from etcd for {route}: {body!r}")
        return json.loads(body)

    def put(self, key: str, value: str) -> int:
        """Returns the revision of the write."""
        return int(self.call("kv/put", {"key": encode(key), "value": encode(value)})["header"]["revision"])

    def values(self, keys: dict[str, str]) -> list[str]:
        return [base64.b64decode(pair["value"]).decode() for pair in self.call("kv/range", keys).get("kvs", [])]

    def term(self) -> str:
        """The revision at which the present leader of the managers was elected."""
        return self.call("kv/range", {"key": encode("/spancast/leader")})["kvs"][0]["create_revision"]


@contextlib.contextmanager
def members(count: int, *flags: str, tls: ssl.SSLContext | None = None) -> Iterator[list[Server]]:
    """An etcd cluster that has a leader. With `tls`, it serves HTTPS, and `flags` name its certificate."""
    peers = {f"member-{index}": url(free_port()) for index in range(count)}
    cluster = ",".join(f"{name}={peer}" for name, peer in peers.items())
    with scratch() as home, contextlib.ExitStack() as stack:
        servers = []
        for name, peer in peers.items():
            port = free_port()
            clients = f"https://127.0.0.1:{port}" if tls else url(port)
            command = [
                *("etcd", "--name", name, "--data-dir", str(home / name), "--initial-cluster", cluster),
                *("--listen-client-urls", clients, "--advertise-client-urls", clients),
                *("--listen-peer-urls", peer, "--initial-advertise-peer-urls", peer, "--unsafe-no-fsync"),
                *("--heartbeat-interval", "30", "--election-timeout", "300", "--logger", "zap", "--log-level", "error"),
            ]
            servers.append(stack.enter_context(serving([*command, *flags], port)))
        for server in servers:
            # A member accepts connections at once, but responds only when it has joined the cluster.
            Client(server.port, tls).send("kv/range", {"key": encode("/")})
        yield servers


Interceptor = Callable[[str, dict], tuple[int, bytes] | None]


@contextlib.contextmanager
def proxy(intercept: Interceptor) -> Iterator[str]:
    """The URL of a server that gives each route and request to `intercept`. `None` closes the connection."""

    class Proxy(Handler):
        def do_POST(self) -> None:
            request = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
            if response := intercept(self.path.removeprefix("/v3/"), request):
                self.reply(response[0], body=response[1])
            else:
                self.close_connection = True

    with own_origin(Proxy) as port:
        yield url(port)


def issue(home: Path, name: str, subject: str, signer: str | None = "ca") -> None:
    """Write `name.pem` and `name.key`. With no `signer`, the certificate is a CA's."""
    signed: Sequence[str] = ()
    if signer:
        signed = (
            *("-CA", f"{signer}.pem", "-CAkey", f"{signer}.key"),
            *("-addext", "basicConstraints=CA:FALSE", "-addext", "subjectAltName=IP:127.0.0.1"),
        )
    key = ("-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes", "-keyout", f"{name}.key")
    run("openssl", "req", "-x509", *key, "-subj", subject, *signed, "-out", f"{name}.pem", cwd=home)
