"""What was done to the cluster, and what went wrong."""

import contextlib
import math
import threading
import time
from collections import Counter, defaultdict
from collections.abc import Iterator

# A fetch that a fault has ruined may show it this much later.
AFTERMATH_SECONDS = 3
MOST_DETAILS = 20


class Ledger:
    def __init__(self) -> None:
        self.began = time.monotonic()
        self.counts: Counter[str] = Counter()
        self.violations: Counter[str] = Counter()
        self.details: list[str] = []
        self.longest_wait = 0.0
        # For each path, the oldest generation that has not been purged.
        self.floors: dict[str, int] = {}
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
    def disturbing(self, subject: str) -> Iterator[None]:
        """`subject` is a node's name or "origin". It has one fault at a time."""
        self._disturbed_until[subject] = math.inf
        try:
            yield
        finally:
            self._disturbed_until[subject] = time.monotonic() + AFTERMATH_SECONDS

    def was_disturbed(self, subject: str, since: float) -> bool:
        return self._disturbed_until[subject] >= since
