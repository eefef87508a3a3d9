"""What the interop tests share: outside commands, a plain HTTP client, and a cluster before an nginx origin."""

import contextlib
import http.client
import json
import re
import secrets
import shlex
import subprocess
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

from servers import address, free_port, node_command, scratch, serving, spancast_binary, static_origin, url, wait_until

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


def get(port: int, path: str, headers: Mapping[str, str] | None = None) -> bytes:
    """The body of a 200 response."""
    with contextlib.closing(http.client.HTTPConnection("127.0.0.1", port, timeout=30)) as connection:
        connection.request("GET", path, headers=headers or {})
        response = connection.getresponse()
        if response.status != 200:
            raise AssertionError(f"{response.status} from {url(port, path)}")
        return response.read()


@dataclass(frozen=True)
class Node:
    port: int
    admin: int

    def is_ready(self) -> bool:
        try:
            get(self.admin, "/readyz")
        except (AssertionError, ConnectionError):
            return False
        return True

    def is_idle(self) -> bool:
        metrics = get(self.admin, "/metrics").decode()
        samples = re.findall(r"^spancast_fills_active(?:\{.*\})? (\S+)", metrics, re.MULTILINE)
        if not samples:
            raise AssertionError("/metrics has no spancast_fills_active")
        return not any(map(float, samples))


@contextlib.contextmanager
def node(origin: int, *flags: str) -> Iterator[Node]:
    new = Node(free_port(), free_port())
    with serving(node_command(origin, new.port, new.admin, *flags), new.port, env=SECRETS) as server:
        server.process.wait_until(new.is_ready, "the node to be ready")
        yield new


@dataclass(frozen=True)
class Cluster:
    origin: int
    access_log: Path
    first: Node
    second: Node

    def origin_requests(self) -> list[str]:
        """The origin's access log, once nothing is in flight. A line begins with its status and body bytes."""
        wait_until(lambda: self.first.is_idle() and self.second.is_idle(), "the nodes' fills to end")
        # nginx logs a request as it ends, and has one worker: when only this question is open, the log is whole.
        wait_until(lambda: b"Reading: 0 Writing: 1 " in get(self.origin, "/status"), "the origin's requests to end")
        return self.access_log.read_text().splitlines()


def _has_joined(manager: int, names: tuple[str, ...]) -> bool:
    """Whether one tree spans the nodes, and each has acknowledged it."""
    view = json.loads(get(manager, "/v1/topology", BEARER))
    epochs = {member["name"]: member["epoch"] for member in view["nodes"]}
    return epochs == dict.fromkeys(names, view["epoch"]) and len(view["tree"]) == len(names) - 1


@contextlib.contextmanager
def two_nodes_before(root: Path) -> Iterator[Cluster]:
    """A manager and two empty nodes, joined in a tree, in front of nginx serving `root`."""
    with scratch() as home, contextlib.ExitStack() as stack:
        access_log = home / "access.log"
        logging = f"access_log {access_log} sent; location = /status {{ stub_status; access_log off; }}"
        origin = stack.enter_context(static_origin(root, logging)).port

        manager = free_port()
        command = [spancast_binary(), "manager", "--listen", address(manager), "--state", str(home / "manager")]
        stack.enter_context(serving(command, manager, env=SECRETS))

        def join(name: str) -> Node:
            flags = ("--name", name, "--manager", url(manager), "--peer-listen", address(free_port()))
            return stack.enter_context(node(origin, *flags))

        names = ("first", "second")
        first, second = map(join, names)
        wait_until(lambda: _has_joined(manager, names), "a tree over both nodes")
        yield Cluster(origin, access_log, first, second)
