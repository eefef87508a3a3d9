"""One soak from start to verdict."""

import itertools
import random
import statistics
import threading
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor

from servers import KIB, MIB, has_joined, scratch, wait_until

from .faults import FAMILIES, SURVIVORS, Faults
from .members import MEMORY, SLICE, Cluster, Member, running_cluster
from .origin import Library, serving_library
from .record import Record
from .viewers import Viewer

PLACEMENTS = ("pool", "pool", "pool", "group", "group", "chain", "budget")
VIEWERS, LIVE_VIEWERS = 16, 4
FAULT_SECONDS = 1.5
# About as many as a node has open to its peers and the origin in a busy moment.
UPSTREAM_CONNECTIONS = 64
# The bound in docs/operating.md, with every viewer stalled at one node.
MOST_RESIDENT = MEMORY + 64 * MIB + VIEWERS * (SLICE + 256 * KIB) + UPSTREAM_CONNECTIONS * 512 * KIB
# In a shorter run, the caches and pools are still filling.
LEAST_SECONDS_FOR_A_TREND = 240
RESIDENT_SLACK, DESCRIPTOR_SLACK = 8 * MIB, 25


def shuffled_rounds(kinds: Sequence[str], rng: random.Random) -> Iterator[str]:
    for _ in itertools.count():
        yield from rng.sample(kinds, len(kinds))


def soak(
    seconds: float, seed: int, placements: Sequence[str] = PLACEMENTS, families: Sequence[str] = FAMILIES
) -> tuple[Record, list[str]]:
    """Also gives a line on each process's memory and descriptors."""
    rng, record, over = random.Random(seed), Record(), threading.Event()
    library = Library(rng)
    with (
        scratch() as home,
        serving_library(library) as origin,
        running_cluster(origin, placements, home, record) as cluster,
        ThreadPoolExecutor(VIEWERS) as audience,
    ):
        names = [node.name for node in cluster.nodes]
        wait_until(lambda: has_joined(cluster.manager.port, names), "a tree over every node")
        viewers = [Viewer(library, record, random.Random(rng.random())) for _ in range(VIEWERS)]
        watching = [audience.submit(it.watch, cluster.nodes, at < LIVE_VIEWERS, over) for at, it in enumerate(viewers)]
        try:
            faults = Faults(cluster, library, record)
            abuse(cluster, faults, families, seconds, rng)
            wait_until(lambda: has_joined(cluster.manager.port, names), "the tree to form again")
            faults.check_that_none_is_pending()
        finally:
            over.set()
        for viewing in watching:
            viewing.result()
    watched = cluster.nodes[:SURVIVORS] if seconds >= LEAST_SECONDS_FOR_A_TREND else []
    return record, [judge_use(member, member in watched, record) for member in (cluster.manager, *cluster.nodes)]


def abuse(cluster: Cluster, faults: Faults, families: Sequence[str], seconds: float, rng: random.Random) -> None:
    """Faults begin at a steady pace, and overlap."""
    kinds = [kind for kind in faults.kinds if kind.split()[0] in families]
    with ThreadPoolExecutor(2 * len(faults.kinds)) as pool:
        for kind in itertools.islice(shuffled_rounds(kinds, rng), int(seconds / FAULT_SECONDS)):
            time.sleep(FAULT_SECONDS)
            pool.submit(faults.inflict, kind, random.Random(rng.random()))
            for member in (cluster.manager, *cluster.nodes):
                member.sample()


def judge_use(member: Member, must_be_flat: bool, record: Record) -> str:
    """A trend is the last quarter against the second: the median of memory, and the fewest descriptors.

    Each stall of a peer leaves idle connections for a while, which move the median. A leak raises the minimum too.
    """
    peak = max(sample.resident for sample in member.samples)
    line = f"{member.name:10}peak {peak / MIB:4.0f} MiB, {max(it.descriptors for it in member.samples):3} descriptors"
    if peak > MOST_RESIDENT:
        record.violate("memory past its bound", line)
    if must_be_flat:
        quarter = len(member.samples) // 4
        quarters = member.samples[quarter : 2 * quarter], member.samples[-quarter:]
        early, late = (statistics.median(it.resident for it in samples) for samples in quarters)
        few, many = (min(it.descriptors for it in samples) for samples in quarters)
        line += f"; second to last quarter, {early / MIB:.1f} to {late / MIB:.1f} MiB and {few} to {many}"
        if late > early + RESIDENT_SLACK or many > few + DESCRIPTOR_SLACK:
            record.violate("growth", line)
    return line
