"""What was done to the cluster, and what went wrong."""

import contextlib
import math
import threading
import time
from collections import Counter, defaultdict
from collections.abc import Iterator

# A request may fail because of a fault for this long after the fault has ended.
GRACE_SECONDS = 3
MOST_DETAILS = 20


class Record:
    def __init__(self) -> None:
        self.began = time.monotonic()
        self.counts: Counter[str] = Counter()
        self.violations: Counter[str] = Counter()
        self.details: list[str] = []
        self.longest_wait = 0.0
        # For each path, the oldest generation that has not been purged.
        self.floors: dict[str, int] = {}
        self._faults: Counter[str] = Counter()
        self._disturbed_until: defaultdict[str, float] = defaultdict(lambda: -math.inf)
        self._lock = threading.Lock()

    def count(self, what: str, amount: int = 1) -> None:
        with self._lock:
            self.counts[what] += amount

    def violate(self, promise: str, detail: str) -> None:
        with self._lock:
            self.violations[promise] += 1
            if len(self.details) < MOST_DETAILS:
                self.details.append(f"at {time.monotonic() - self.began:.1f} s, {promise}: {detail}")

    @contextlib.contextmanager
    def disturbing(self, *subjects: str) -> Iterator[None]:
        """A subject is a node's name, a path or "origin"."""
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
