"""The manager and the nodes, as processes that can be stopped, started again and measured."""

import contextlib
import signal
import threading
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from servers import KIB, MIB, Process, address, free_port, manager_command, node_command, serving, url

from .record import Record

MEMORY, DISKS, SLICE = 32 * MIB, (64 * MIB, 96 * MIB), 256 * KIB
MAX_CONNECTIONS = 100
EXIT_TIMEOUT = 20


@dataclass(frozen=True)
class Sample:
    resident: int
    descriptors: int


class Member:
    def __init__(self, name: str, port: int, admin: int, command: Sequence[str], record: Record) -> None:
        self.name, self.port, self.admin = name, port, admin
        self.samples: list[Sample] = []
        # Held for the length of a fault.
        self.turn = threading.Lock()
        self.process: Process
        self._command, self._record, self._life = command, record, contextlib.ExitStack()

    def start(self) -> None:
        self.process = self._life.enter_context(serving(self._command, self.port)).process

    def stop(self, how: signal.Signals = signal.SIGKILL) -> None:
        leader = self.process.leader
        if leader.poll() is not None:
            self._record.violate("crash", f"{self.name} had ended with {leader.returncode}")
        leader.send_signal(how)
        if leader.wait(EXIT_TIMEOUT) != 0 and how == signal.SIGTERM:
            self._record.violate("crash", f"{self.name} drained with {leader.returncode}")
        _, panicked, rest = self.process.stderr.read_text(errors="replace").partition("panicked")
        if panicked:
            self._record.violate("panic", f"{self.name}{rest[:300]}")
        self._life.close()

    def sample(self) -> None:
        with contextlib.suppress(OSError):
            self.samples.append(Sample(self.process.resident(), self.process.descriptors()))


@dataclass(frozen=True)
class Cluster:
    manager: Member
    nodes: list[Member]
    home: Path

    def config_of(self, node: Member) -> Path:
        return self.home / f"{node.name}.toml"


@contextlib.contextmanager
def running_cluster(origin: int, placements: Sequence[str], home: Path, record: Record) -> Iterator[Cluster]:
    port = free_port()
    command = manager_command(port, "--state", str(home / "manager"), "--slot", "2s")
    cluster = Cluster(Member("manager", port, port, command, record), [], home)
    for number, placement in enumerate(placements):
        name, port, admin = f"{placement}-{number}", free_port(), free_port()
        flags = [
            *("--name", name, "--manager", url(cluster.manager.port), "--peer-listen", address(free_port())),
            *("--config", str(home / f"{name}.toml"), "--placement", placement, "--block-slices", "4"),
            *("--memory", str(MEMORY), "--slice-size", str(SLICE), "--disk-size", f"{DISKS[0]},{DISKS[1]}"),
            *("--disk", str(home / f"{name}-a"), "--disk", str(home / f"{name}-b")),
            *("--threads", "2", "--max-connections", str(MAX_CONNECTIONS)),
            *("--drain-delay", "100ms", "--drain-timeout", "2s"),
        ]
        cluster.nodes.append(Member(name, port, admin, node_command(origin, port, admin, *flags), record))
        cluster.config_of(cluster.nodes[-1]).write_text("prefetch = 1\n")
    with contextlib.ExitStack() as stack:
        for member in (cluster.manager, *cluster.nodes):
            member.start()
            stack.callback(member.stop)
        yield cluster
