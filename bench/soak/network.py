"""The network between the manager and the nodes. Viewers, the origin and the admin ports are not on it."""

import contextlib
import json
import socket
import sys
import threading
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping

from servers import free_port, serving

from . import relays
from .relays import Effect

# The member that opens a connection, and the member that accepts it.
Route = tuple[str, str]


class Network:
    def __init__(self, control: int, ports: Mapping[str, int]) -> None:
        # Where the others reach each member.
        self.ports = ports
        self._control = control
        self._pids: dict[str, int] = {}
        self._cuts: Counter[tuple[str, str, Effect]] = Counter()
        self._lock = threading.Lock()

    def announce(self, name: str, pid: int) -> None:
        """The relays carry only the connections of processes that they have been told of."""
        with self._changing():
            self._pids[name] = pid

    @contextlib.contextmanager
    def cutting(self, routes: Iterable[Route], effect: Effect) -> Iterator[None]:
        """Cuts may overlap. A route heals when its last cut ends."""
        cuts = Counter((source, target, effect) for source, target in routes)
        with self._changing():
            self._cuts += cuts
        try:
            yield
        finally:
            with self._changing():
                self._cuts -= cuts

    @contextlib.contextmanager
    def _changing(self) -> Iterator[None]:
        with self._lock:
            yield
            with socket.create_connection(("127.0.0.1", self._control), 10) as link:
                link.sendall(json.dumps([self._pids, list(self._cuts)]).encode() + b"\n")
                link.recv(1)


@contextlib.contextmanager
def running_network(listeners: Mapping[str, int]) -> Iterator[Network]:
    """`listeners` has the port on which each member listens for the others."""
    control, ports = free_port(), {name: free_port() for name in listeners}
    plan = json.dumps([control, {name: (ports[name], own) for name, own in listeners.items()}])
    with serving([sys.executable, relays.__file__, plan], control):
        yield Network(control, ports)
