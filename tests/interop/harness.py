"""What the interop tests share: outside commands, nodes, managers, and a cluster in front of an nginx origin."""

import contextlib
import http.server
import re
import secrets
import shlex
import subprocess
import threading
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

from servers import (
    LoggedOrigin,
    Process,
    Server,
    address,
    fetch,
    free_port,
    get,
    has_joined,
    logged_origin,
    manager_command,
    node_command,
    scratch,
    serving,
    url,
    wait_until,
)

SECRETS = {name: secrets.token_hex(24) for name in ("SPANCAST_CLUSTER_SECRET", "SPANCAST_ADMIN_TOKEN")}
BEARER = {"Authorization": f"Bearer {SECRETS['SPANCAST_ADMIN_TOKEN']}"}


def run(*command: str | Path, cwd: Path | None = None, env: Mapping[str, str] | None = None, seconds: int = 120) -> str:
    """A command's standard output. It must succeed."""
    done = subprocess.run(
        command, cwd=cwd, env=env, timeout=seconds, stdin=subprocess.DEVNULL, capture_output=True, check=False
    )
    if done.returncode != 0:
        complaint = done.stderr.decode(errors="replace")[-4000:]
        raise AssertionError(f"exit status {done.returncode} from {shlex.join(map(str, command))}\n{complaint}")
    return done.stdout.decode(errors="replace")


def metric(port: int, name: str) -> float:
    """The sum of a metric's samples, or the one sample whose labels `name` spells out."""
    samples = re.findall(rf"^{re.escape(name)}(?:\{{.*\}})? (\S+)", get(port, "/metrics").decode(), re.MULTILINE)
    if not samples:
        raise AssertionError(f"/metrics has no {name}")
    return sum(map(float, samples))


class Handler(http.server.BaseHTTPRequestHandler):
    """The base of an origin that a test writes for itself."""

    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def handle(self) -> None:
        with contextlib.suppress(ConnectionError):  # Nodes are killed with their connections open.
            super().handle()

    def log_message(self, *_: object) -> None:
        pass

    def reply(self, status: int, headers: Mapping[str, str] | None = None, body: bytes | None = b"") -> None:
        """With no `body`, the caller sends chunks."""
        framing = {"Transfer-Encoding": "chunked"} if body is None else {"Content-Length": str(len(body))}
        self.send_response(status)
        for name, value in {**(headers or {}), **framing}.items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body or b"")


@contextlib.contextmanager
def own_origin(handler: type[Handler]) -> Iterator[int]:
    """Serve on a free port, with a thread for each connection."""
    with http.server.ThreadingHTTPServer(("127.0.0.1", free_port()), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.05,), daemon=True).start()
        try:
            yield server.server_port
        finally:
            server.shutdown()


@dataclass(frozen=True)
class Node:
    port: int
    admin: int
    process: Process

    def is_ready(self) -> bool:
        try:
            return fetch(self.admin, "/readyz").status == 200
        except ConnectionError:
            return False

    def is_idle(self) -> bool:
        return metric(self.admin, "spancast_fills_active") == 0


@contextlib.contextmanager
def node(origin: int, *flags: str, port: int | None = None, env: Mapping[str, str] | None = None) -> Iterator[Node]:
    port, admin = port or free_port(), free_port()
    with serving(node_command(origin, port, admin, *flags), port, env={**SECRETS, **(env or {})}) as server:
        new = Node(port, admin, server.process)
        server.process.wait_until(new.is_ready, "the node to be ready")
        yield new


def manager(port: int, *flags: str) -> contextlib.AbstractContextManager[Server]:
    return serving(manager_command(port, *flags), port, env=SECRETS)


def membership(name: str, *managers: int, peer_port: int | None = None) -> list[str]:
    """The flags that make a node a member of a cluster."""
    joins = [flag for port in managers for flag in ("--manager", url(port))]
    return ["--name", name, "--peer-listen", address(peer_port or free_port()), *joins]


@dataclass(frozen=True)
class Cluster:
    origin: LoggedOrigin
    first: Node
    second: Node

    def origin_requests(self) -> list[str]:
        """The origin's access log, once nothing is in flight. A line begins with its status and body bytes."""
        wait_until(lambda: self.first.is_idle() and self.second.is_idle(), "the nodes' fills to end")
        return self.origin.requests()


@contextlib.contextmanager
def two_node_cluster(root: Path) -> Iterator[Cluster]:
    """A manager and two empty nodes, joined in a tree, in front of nginx serving `root`."""
    with scratch() as state, contextlib.ExitStack() as stack:
        origin = stack.enter_context(logged_origin(root))
        port = stack.enter_context(manager(free_port(), "--state", str(state))).port
        names = ("first", "second")
        first, second = (stack.enter_context(node(origin.port, *membership(name, port))) for name in names)
        wait_until(lambda: has_joined(port, names, BEARER), "a tree over both nodes")
        yield Cluster(origin, first, second)
