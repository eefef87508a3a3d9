"""What is done to the cluster. Each fault repairs what it broke, and checks the recovery where it can."""

import contextlib
import http.client
import itertools
import json
import logging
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
from .network import Route
from .origin import FAILURE_MODES, LIVE_PLAYLIST, SHOWS, Library
from .record import GRACE_SECONDS, MANAGER, Record, link_of
from .relays import Effect
from .viewers import Viewer

# These first nodes are never restarted, so that a leak has time to show.
SURVIVORS = 2
# The first word of each kind of fault.
FAMILIES = ("node", "manager", "disk", "origin", "files", "config", "purge", "partition")
# For each kind of partition, how many nodes it sets apart, and which of their routes to and from the rest it cuts.
PARTITIONS: dict[str, tuple[int, Callable[[Route, Sequence[str]], bool]]] = {
    "of a node": (1, lambda route, apart: True),
    "of a pair": (2, lambda route, apart: True),
    "of a node's outgoing connections": (1, lambda route, apart: route[0] in apart),
    "of a node's incoming connections": (1, lambda route, apart: route[1] in apart),
    "from the manager": (1, lambda route, apart: MANAGER in route),
    "between peers": (2, lambda route, apart: MANAGER not in route),
}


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
            **{f"partition {shape}": partial(self.partition, shape) for shape in PARTITIONS},
        }

    def inflict(self, kind: str, rng: random.Random) -> None:
        try:
            logging.info("begins: %s", kind)
            self.kinds[kind](rng)
            self.record.count(kind)
        except Exception as failure:
            self.record.violate("no recovery", f"{kind}: {failure!r} {getattr(failure, '__notes__', '')}")

    @contextlib.contextmanager
    def one_of(self, members: Sequence[Member], rng: random.Random) -> Iterator[Member]:
        member = rng.choice(members)
        with member.turn:
            logging.info("it strikes %s", member.name)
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
        show = rng.randrange(SHOWS)
        paths = [path for path, file in self.library.files.items() if file.show == show]
        paths = [rng.choice(paths)] if scope == "url" else paths
        text = {"url": paths[0], "prefix": f"/{show}/", "tag": f"show-{show}"}[scope]
        self.replace_and_purge(paths, {scope: text}, rng)

    def replace_and_purge(self, paths: Sequence[str], rule: dict[str, str], rng: random.Random) -> None:
        """Sends the purge to the manager or a node, and again until one acknowledges it."""
        floors = self.replace(paths)

        def is_acknowledged() -> bool:
            member, sent_at = rng.choice([self.cluster.manager, *self.cluster.nodes]), time.monotonic()
            try:
                response = _purge(member, rule)
            except (OSError, http.client.HTTPException):
                return False
            if response.status not in (200, 202):
                return False
            self.record.count(f"purges answered {response.status}")
            pending = json.loads(response.body)["pending"] if response.status == 202 else []
            for node in self.cluster.nodes:
                self.record.purged(node.name, floors, is_pending=node.name in pending, since=sent_at)
            return True

        with self.record.disturbing(*paths):
            wait_until(is_acknowledged, "a purge to be acknowledged", 60)

    def check_that_none_is_pending(self) -> None:
        """For when every fault has ended. A node that stayed pending would have an excuse for ever."""
        try:
            wait_until(lambda: _purge(self.cluster.manager, {"url": "/unused"}).status == 200, "a 200 to a purge", 15)
        except TimeoutError as failure:
            self.record.violate("no recovery", str(failure))

    def partition(self, shape: str, rng: random.Random) -> None:
        """Meanwhile, purges a segment that the nodes on both sides have cached, and looks for it there."""
        size, is_cut = PARTITIONS[shape]
        witnesses = rng.sample(self.cluster.nodes, size + 1)
        apart, effect = [node.name for node in witnesses[:size]], rng.choice(list(Effect))
        pairs = itertools.permutations(self.cluster.network.ports, 2)
        routes = [it for it in pairs if (it[0] in apart) != (it[1] in apart) and is_cut(it, apart)]
        links = [link_of(name) for name in apart if {(name, MANAGER), (MANAGER, name)} & set(routes)]
        path = rng.choice([path for path, file in self.library.files.items() if file.is_lasting_segment()])

        def look() -> None:
            for node in witnesses:
                Viewer(self.library, self.record, rng).visit(node, [(path, None)])

        with self.record.disturbing(*links), self.cluster.network.cutting(routes, effect):
            logging.info("the partition %s %s for %s", shape, effect, apart)
            # On both sides of the times after which a node counts as absent, and knows that it is cut off.
            time.sleep(rng.uniform(0, 5))
            look()
            self.replace_and_purge([path], {"url": path}, rng)
            look()
            time.sleep(rng.uniform(0, 3))
        logging.info("the partition %s has healed for %s", shape, apart)
        look()
        time.sleep(GRACE_SECONDS)
        look()

    def reload(self, rng: random.Random) -> None:
        with self.one_of(self.cluster.nodes, rng) as node:
            edition = str(rng.getrandbits(32))
            valid = f"prefetch = 1\nadd_response_header = 'Edition: {edition}'"
            for text, is_valid in (("prefetch = [", 0), (valid, 1)):
                self.cluster.config_of(node).write_text(text)
                node.process.leader.send_signal(signal.SIGHUP)
                wait_until(partial(_shows, node, f"config_ok {is_valid}"), f"{node.name} to read its file")
            wait_until(lambda: fetch(node.port, LIVE_PLAYLIST).headers["Edition"] == edition, "the new settings")


def _purge(member: Member, rule: dict[str, str]) -> Response:
    with connect(member.admin) as connection:
        connection.request("POST", "/v1/purge", json.dumps(rule))
        response = Response.read(connection)
    logging.info("%s answers %d to %s: %s", member.name, response.status, rule, response.body.decode().strip())
    return response


def _probe(node: Member) -> int | None:
    with contextlib.suppress(OSError, http.client.HTTPException):
        return fetch(node.port, "/.well-known/spancast/ping").status
    return None


def _shows(node: Member, metric: str) -> bool:
    return f"\nspancast_{metric}\n".encode() in get(node.admin, "/metrics")
