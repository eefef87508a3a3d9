"""The manager and the nodes, as processes that can be stopped, started again and measured."""

import contextlib
import logging
import signal
import threading
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from servers import KIB, MIB, Process, address, free_port, manager_command, node_command, serving, url

from .network import Network, running_network
from .record import MANAGER, Record

MEMORY, DISKS, SLICE = 32 * MIB, (64 * MIB, 96 * MIB), 256 * KIB
MAX_CONNECTIONS = 100
EXIT_TIMEOUT = 20


@dataclass(frozen=True)
class Sample:
    resident: int
    descriptors: int


class Member:
    def __init__(
        self, name: str, port: int, admin: int, command: Sequence[str], network: Network, record: Record
    ) -> None:
        self.name, self.port, self.admin = name, port, admin
        self.samples: list[Sample] = []
        # Held for the length of a fault.
        self.turn = threading.Lock()
        self.process: Process
        self._command, self._record, self._life = command, record, contextlib.ExitStack()
        self._network = network

    def start(self) -> None:
        self.process = self._life.enter_context(serving(self._command, self.port)).process
        self._network.announce(self.name, self.process.leader.pid)

    def stop(self, how: signal.Signals = signal.SIGKILL) -> None:
        leader = self.process.leader
        if leader.poll() is not None:
            self._record.violate("crash", f"{self.name} had ended with {leader.returncode}")
        leader.send_signal(how)
        if leader.wait(EXIT_TIMEOUT) != 0 and how == signal.SIGTERM:
            self._record.violate("crash", f"{self.name} drained with {leader.returncode}")
        log = self.process.stderr.read_text(errors="replace")
        logging.info("%s ended by %s, with this log:\n%s", self.name, how.name, log.rstrip())
        _, panicked, rest = log.partition("panicked")
        if panicked:
            self._record.violate("panic", f"{self.name}{rest[:300]}")
        self._life.close()

    def sample(self) -> None:
        with contextlib.suppress(OSError):
            self.samples.append(Sample(self.process.resident(), self._descriptors()))

    def _descriptors(self) -> int:
        """Leaves out cached files, which a node keeps open on purpose. Each counts once, and only while it exists."""
        targets = []
        for descriptor in Path(f"/proc/{self.process.leader.pid}/fd").iterdir():
            with contextlib.suppress(FileNotFoundError):
                targets.append(descriptor.readlink())
        cached = {it for it in targets if "block-files" in it.parts and not it.name.endswith(" (deleted)")}
        return len(targets) - len(cached)


@dataclass(frozen=True)
class Cluster:
    manager: Member
    nodes: list[Member]
    network: Network
    home: Path

    def config_of(self, node: Member) -> Path:
        return self.home / f"{node.name}.toml"


@contextlib.contextmanager
def running_cluster(origin: int, placements: Sequence[str], home: Path, record: Record) -> Iterator[Cluster]:
    names = [f"{placement}-{number}" for number, placement in enumerate(placements)]
    listeners = {name: free_port() for name in (MANAGER, *names)}
    with contextlib.ExitStack() as stack:
        network, port = stack.enter_context(running_network(listeners)), listeners[MANAGER]
        command = manager_command(port, "--state", str(home / "manager"), "--slot", "2s")
        cluster = Cluster(Member(MANAGER, port, port, command, network, record), [], network, home)
        for name, placement in zip(names, placements, strict=True):
            port, admin = free_port(), free_port()
            flags = [
                *("--name", name, "--manager", url(network.ports[MANAGER])),
                *("--peer-listen", address(listeners[name]), "--peer-advertise", address(network.ports[name])),
                *("--config", str(home / f"{name}.toml"), "--placement", placement, "--block-slices", "4"),
                *("--memory", str(MEMORY), "--slice-size", str(SLICE), "--disk-size", f"{DISKS[0]},{DISKS[1]}"),
                *("--disk", str(home / f"{name}-a"), "--disk", str(home / f"{name}-b")),
                *("--threads", "2", "--max-connections", str(MAX_CONNECTIONS)),
                *("--drain-delay", "100ms", "--drain-timeout", "2s"),
            ]
            cluster.nodes.append(Member(name, port, admin, node_command(origin, port, admin, *flags), network, record))
            cluster.config_of(cluster.nodes[-1]).write_text("prefetch = 1\n")
        for member in (cluster.manager, *cluster.nodes):
            member.start()
            stack.callback(member.stop)
        yield cluster
