"""What is done to the cluster. Each fault repairs what it broke, and checks the recovery where it can."""

import contextlib
import http.client
import json
import random
import resource
import shutil
import signal
import socket
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial

from servers import MIB, Response, connect, fetch, get, wait_until

from .members import MAX_CONNECTIONS, Cluster, Member
from .origin import FAILURE_MODES, LIVE_PLAYLIST, SHOWS, Library
from .record import Record

# These first nodes are never restarted, so that a leak has time to show.
SURVIVORS = 2
# The first word of each kind of fault.
FAMILIES = ("node", "manager", "disk", "origin", "files", "config", "purge")


class Faults:
    def __init__(self, cluster: Cluster, library: Library, record: Record) -> None:
        self.cluster, self.library, self.record = cluster, library, record
        self.origin_turn, self.files_turn = threading.Lock(), threading.Lock()
        nodes, restartable, manager = cluster.nodes, cluster.nodes[SURVIVORS:], [cluster.manager]
        self.kinds: dict[str, Callable[[random.Random], None]] = {
            "node killed": partial(self.restart, restartable, signal.SIGKILL),
            "node drained": partial(self.restart, restartable, signal.SIGTERM),
            "node frozen": partial(self.freeze, nodes),
            "node overloaded": self.overload,
            "manager killed": partial(self.restart, manager, signal.SIGKILL),
            "manager frozen": partial(self.freeze, manager),
            "disk full": self.fill_disk,
            "disk emptied": self.empty_disk,
            "origin failed": self.fail_origin,
            "files replaced": self.replace_files,
            "config reloaded": self.reload,
            **{f"purge by {scope}": partial(self.purge, scope) for scope in ("url", "prefix", "tag")},
        }

    def inflict(self, kind: str, rng: random.Random) -> None:
        try:
            self.kinds[kind](rng)
            self.record.count(kind)
        except Exception as failure:
            self.record.violate("no recovery", f"{kind}: {failure!r} {getattr(failure, '__notes__', '')}")

    @contextlib.contextmanager
    def one_of(self, members: Sequence[Member], rng: random.Random) -> Iterator[Member]:
        member = rng.choice(members)
        with member.turn:
            yield member

    def restart(self, members: Sequence[Member], how: signal.Signals, rng: random.Random) -> None:
        with self.one_of(members, rng) as member, self.record.disturbing(member.name):
            member.stop(how)
            time.sleep(rng.uniform(0, 6))
            member.start()

    def freeze(self, members: Sequence[Member], rng: random.Random) -> None:
        with self.one_of(members, rng) as member, self.record.disturbing(member.name):
            member.process.leader.send_signal(signal.SIGSTOP)
            time.sleep(rng.uniform(0.2, 6))
            member.process.leader.send_signal(signal.SIGCONT)

    def overload(self, rng: random.Random) -> None:
        with self.one_of(self.cluster.nodes, rng) as node, self.record.disturbing(node.name):
            with contextlib.ExitStack() as crowd:
                for _ in range(MAX_CONNECTIONS + 50):
                    crowd.enter_context(socket.create_connection(("127.0.0.1", node.port), 10))
                wait_until(lambda: _probe(node) == 503, f"{node.name} to shed")
                time.sleep(rng.uniform(0, 2))
            wait_until(lambda: _probe(node) == 204, f"{node.name} to take viewers again")

    def fill_disk(self, rng: random.Random) -> None:
        """Past a limit on the size of files, a write fails as it does on a full disk."""
        with self.one_of(self.cluster.nodes[:1], rng) as node:
            usual = resource.prlimit(node.process.leader.pid, resource.RLIMIT_FSIZE)
            for limit, health in (((MIB, usual[1]), 0), (usual, 1)):
                resource.prlimit(node.process.leader.pid, resource.RLIMIT_FSIZE, limit)
                wait_until(partial(_shows, node, f"disk_healthy {health}"), f"the disk's health to be {health}", 60)

    def empty_disk(self, rng: random.Random) -> None:
        with self.one_of(self.cluster.nodes[1:], rng) as node:
            folder = self.cluster.home / f"{node.name}-{rng.choice('ab')}"
            wait_until((folder / "block-files").exists, f"{folder.name} to be in use")
            shutil.rmtree(folder.rename(folder.with_suffix(".deleted")), ignore_errors=True)
            wait_until((folder / "block-files").exists, f"{folder.name} to be used again")

    def fail_origin(self, rng: random.Random) -> None:
        with self.origin_turn, self.record.disturbing("origin"):
            self.library.failure_mode = rng.choice(FAILURE_MODES)
            time.sleep(rng.uniform(0.5, 2))
            self.library.failure_mode = None

    def replace(self, paths: Sequence[str]) -> dict[str, int]:
        with self.files_turn:
            for path in paths:
                self.library.files[path].generation += 1
            return {path: self.library.files[path].generation for path in paths}

    def replace_files(self, rng: random.Random) -> None:
        self.replace(rng.sample(list(self.library.files), 30))

    def purge(self, scope: str, rng: random.Random) -> None:
        """Sends it to the manager or a node, and again until one acknowledges it."""
        show = rng.randrange(SHOWS)
        paths = [path for path, file in self.library.files.items() if file.show == show]
        paths = [rng.choice(paths)] if scope == "url" else paths
        floors, text = self.replace(paths), {"url": paths[0], "prefix": f"/{show}/", "tag": f"show-{show}"}[scope]

        def is_acknowledged() -> bool:
            member = rng.choice([self.cluster.manager, *self.cluster.nodes])
            with contextlib.suppress(OSError, http.client.HTTPException), connect(member.admin) as connection:
                connection.request("POST", "/v1/purge", json.dumps({scope: text}))
                return Response.read(connection).status in (200, 202)
            return False

        with self.record.disturbing(*paths):
            wait_until(is_acknowledged, "a purge to be acknowledged", 60)
        with self.files_turn:
            self.record.floors |= {path: max(floor, self.record.floors.get(path, 0)) for path, floor in floors.items()}

    def reload(self, rng: random.Random) -> None:
        with self.one_of(self.cluster.nodes, rng) as node:
            edition = str(rng.getrandbits(32))
            valid = f"prefetch = 1\nadd_response_header = 'Edition: {edition}'"
            for text, is_valid in (("prefetch = [", 0), (valid, 1)):
                self.cluster.config_of(node).write_text(text)
                node.process.leader.send_signal(signal.SIGHUP)
                wait_until(partial(_shows, node, f"config_ok {is_valid}"), f"{node.name} to read its file")
            wait_until(lambda: fetch(node.port, LIVE_PLAYLIST).headers["Edition"] == edition, "the new settings")


def _probe(node: Member) -> int | None:
    with contextlib.suppress(OSError, http.client.HTTPException):
        return fetch(node.port, "/.well-known/spancast/ping").status
    return None


def _shows(node: Member, metric: str) -> bool:
    return f"\nspancast_{metric}\n".encode() in get(node.admin, "/metrics")
