"""What was done to the cluster, and what went wrong."""

import contextlib
import logging
import math
import threading
import time
from collections import Counter, defaultdict, deque
from collections.abc import Iterator, Mapping

# A request may fail because of a fault for this long after the fault has ended. A node has as long to
# catch up on purges once it is reconnected.
GRACE_SECONDS = 3
MOST_DETAILS = 20
MANAGER = "manager"


def link_of(node: str) -> str:
    """The subject of a cut between a node and the manager. It is no reason for a request to fail."""
    return f"the link between {node} and the manager"


class Record:
    def __init__(self) -> None:
        self.began = time.monotonic()
        self.counts: Counter[str] = Counter()
        self.violations: Counter[str] = Counter()
        self.details: list[str] = []
        self.longest_wait = 0.0
        # For each node and path, the oldest generation that may be served.
        self._floors: defaultdict[str, Counter[str]] = defaultdict(Counter)
        # For each node, the purges that named it as pending: when each may first come into force, and its floors.
        self._deferred: defaultdict[str, deque[tuple[float, Counter[str]]]] = defaultdict(deque)
        self._faults: Counter[str] = Counter()
        self._disturbed_until: defaultdict[str, float] = defaultdict(lambda: -math.inf)
        self._lock = threading.Lock()

    def count(self, what: str, amount: int = 1) -> None:
        with self._lock:
            self.counts[what] += amount

    def violate(self, promise: str, detail: str) -> None:
        logging.info("BROKEN, %s: %s", promise, detail)
        with self._lock:
            self.violations[promise] += 1
            if len(self.details) < MOST_DETAILS:
                self.details.append(f"at {time.monotonic() - self.began:.1f} s, {promise}: {detail}")

    @contextlib.contextmanager
    def disturbing(self, *subjects: str) -> Iterator[None]:
        """A subject is a member's name, a node's link, a path or "origin"."""
        with self._lock:
            self._faults.update(subjects)
        try:
            yield
        finally:
            with self._lock:
                self._disturbed_until.update(dict.fromkeys(subjects, time.monotonic() + GRACE_SECONDS))
                self._faults.subtract(subjects)

    def was_disturbed(self, subject: str, since: float) -> bool:
        return self._faults[subject] > 0 or self._disturbed_until[subject] >= since

    def purged(self, node: str, floors: Mapping[str, int], *, is_pending: bool, since: float) -> None:
        """Holds a node to a purge that was sent at `since` and has been acknowledged.

        A pending node gets time if it was cut off or just slow. If it was frozen or down instead, it must catch up
        before it serves.
        """
        with self._lock:
            if is_pending and (self.was_disturbed(link_of(node), since) or not self.was_disturbed(node, since)):
                self._deferred[node].append((time.monotonic() + GRACE_SECONDS, Counter(floors)))
            else:
                self._floors[node] |= Counter(floors)

    def floor(self, node: str, path: str) -> int:
        """The oldest generation that the node may serve to a request that begins now."""
        with self._lock:
            deferred = self._deferred[node]
            while deferred and deferred[0][0] < time.monotonic() and self.is_connected(node):
                self._floors[node] |= deferred.popleft()[1]
            return self._floors[node][path]

    def is_connected(self, node: str) -> bool:
        """Whether the node has had a running manager within reach for all of the last `GRACE_SECONDS`."""
        return not any(self.was_disturbed(subject, time.monotonic()) for subject in (link_of(node), MANAGER))
