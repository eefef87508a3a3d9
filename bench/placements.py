"""Compare the five placements on five live nodes, and check the target of each.

    make bench-placements ARGS='--only library --seed 2'

    library  Segments by Zipf popularity, from a library of five times one node's memory. Half are on a
             slow origin, and the nodes get requests in the ratio 1:1:2:4:8. The first third warms the caches.
             "equal split" is the budget placement with a fifth of the budget fixed at each node.
    stagger  Viewers play long titles at a steady pace, a block an interval. Each starts one interval
             after the last, at the next node. Half the titles are one file and half are HLS segments.
             "streams" is what the origin sent, over the size of the titles.

Every cluster starts empty and gets the same seeded requests at fixed times, and every body is checked.
Distance and the origins' rates come from relays in user space (bench/links.py). A wait runs from when a
request was due. The exit status is 1 if a target is missed.
"""

import argparse
import contextlib
import json
import math
import random
import statistics
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

from links import Link, relaying
from servers import (
    KIB,
    MIB,
    address,
    connect,
    free_port,
    get,
    has_joined,
    logged_origin,
    manager_command,
    node_command,
    scratch,
    serving,
    some_of,
    unwind_on_sigterm,
    url,
    wait_until,
)

NODES, MEMORY, SLICE, BLOCK_SLICES = 5, 24 * MIB, 128 * KIB, 4
SITE_RTT = 0.010
# Each origin's round trip, and its rate in bytes a second.
ORIGINS = {"quick": (0.040, 16e6), "slow": (0.160, 4e6)}
PLACEMENTS = ("pool", "edge", "group", "chain", "budget")
EQUAL_SPLIT = "equal split"
SLOT, BUDGET_MIB = 0.5, 30  # A MiB costs 1 an hour.
MOST_IN_FLIGHT = 128
# The most that pool may take from the origin, as a multiple of what the placement suited to the work takes.
MOST_POOL_RATIO = 1.1

LIBRARY_SECONDS, REQUESTS_A_SECOND, ZIPF_EXPONENT = 60, 150, 0.8
LIBRARY = 5 * MEMORY // SLICE
DEMAND = (1, 1, 2, 4, 8)

TITLES, VIEWERS, INTERVAL = 4, 15, 1.0
BLOCK = BLOCK_SLICES * SLICE
BLOCKS = 30
STAGGER_ORIGIN = "quick"


@dataclass(frozen=True, order=True)
class Request:
    due: float
    site: int
    path: str
    span: tuple[int, int] | None = None
    is_start: bool = False


@dataclass(frozen=True)
class Cluster:
    manager: int
    ports: list[int]
    admins: list[int]

    def sums(self, name: str) -> list[float]:
        """For each node, the sum of the series whose names begin so."""
        pages = [get(admin, "/metrics").decode().splitlines() for admin in self.admins]
        return [sum(float(line.split()[-1]) for line in page if line.startswith(f"spancast_{name}")) for page in pages]

    def budget_state(self) -> tuple[float, float]:
        """The slots so far, and the sum of their spend."""
        budget_state = json.loads(get(self.manager, "/v1/topology"))["budget"] or {"slots": 0, "mean_spend": 0}
        return budget_state["slots"], budget_state["slots"] * budget_state["mean_spend"]


@contextlib.contextmanager
def cluster_of(name: str, origin: int) -> Iterator[Cluster]:
    to_origins = {route: Link(origin, rtt, rate=rate) for route, (rtt, rate) in ORIGINS.items()}
    to_peers = {f"site{site}": Link(free_port(), SITE_RTT) for site in range(NODES)}
    cluster = Cluster(free_port(), [free_port() for _ in to_peers], [free_port() for _ in to_peers])
    manager_flags = ["--slot", f"{SLOT * 1000:.0f}ms", "--price", "1024"]
    flags = ["--memory", str(MEMORY), "--slice-size", str(SLICE), "--block-slices", str(BLOCK_SLICES)]
    if name == EQUAL_SPLIT:
        flags += ["--placement", "budget", "--keep-size", str(BUDGET_MIB * MIB // NODES)]
    else:
        flags += ["--placement", name]
        manager_flags += ["--budget", str(BUDGET_MIB)]
    with contextlib.ExitStack() as stack:
        config = stack.enter_context(scratch()) / "node.toml"
        config.write_text(f"[[route]]\nprefix = '/slow/'\norigin = '{url(to_origins['slow'].port)}'\n")
        stack.enter_context(relaying(*to_origins.values(), *to_peers.values()))
        stack.enter_context(serving(manager_command(cluster.manager, *manager_flags), cluster.manager))
        flags += ["--config", str(config), "--manager", url(cluster.manager), "--threads", "1"]
        for (site, link), port, admin in zip(to_peers.items(), cluster.ports, cluster.admins, strict=True):
            own = ("--name", site, "--peer-listen", address(link.target), "--peer-advertise", address(link.port))
            stack.enter_context(serving(node_command(to_origins["quick"].port, port, admin, *flags, *own), port))
        wait_until(lambda: has_joined(cluster.manager, to_peers), "a tree over every site")
        yield cluster


def play(cluster: Cluster, requests: Sequence[Request], bodies: dict[str, bytes]) -> list[tuple[float, float]]:
    """Send each request when it is due. Gives the waits for its first byte and for its last."""
    began = time.monotonic() - requests[0].due

    def view(request: Request) -> tuple[float, float]:
        start, end = request.span or (0, len(bodies[request.path]))
        with connect(cluster.ports[request.site]) as connection:
            connection.request(
                "GET", request.path, headers={"Range": f"bytes={start}-{end - 1}"} if request.span else {}
            )
            response = connection.getresponse()
            first, at = response.read(1), time.monotonic()
            if first + response.read() != bodies[request.path][start:end]:
                raise AssertionError(f"wrong bytes, with status {response.status}, for {request}")
        return at - began - request.due, time.monotonic() - began - request.due

    with ThreadPoolExecutor(MOST_IN_FLIGHT) as pool:
        views = []
        for request in requests:
            time.sleep(max(0, began + request.due - time.monotonic()))
            views.append(pool.submit(view, request))
        return [viewing.result() for viewing in views]


def write(root: Path, bodies: dict[str, bytes]) -> None:
    for path, body in bodies.items():
        file = root / path[1:]
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_bytes(body)


def sent(access_log: list[str]) -> int:
    return sum(int(line.split()[1]) for line in access_log)


def percentile(waits: Sequence[float], share: float) -> float:
    return sorted(waits)[math.ceil(share * len(waits)) - 1]


def show(name: str, *cells: str) -> None:
    print(f"{name:12}" + "".join(f"{cell:>14}" for cell in cells), flush=True)


def ms(seconds: float) -> str:
    return f"{seconds * 1000:.1f} ms"


def pool_target(work: str, rival: str, from_origin: Mapping[str, float]) -> dict[str, bool]:
    ratio = from_origin["pool"] / from_origin[rival]
    target = f"on {work}, pool takes {ratio:.2f} times what {rival} does from the origin; at most {MOST_POOL_RATIO}"
    return {target: ratio <= MOST_POOL_RATIO}


def library(root: Path, rng: random.Random) -> dict[str, bool]:
    bodies = {f"/{route}/{rank}": rng.randbytes(SLICE) for rank in range(LIBRARY // 2) for route in ORIGINS}
    write(root, bodies)
    count, popularity = LIBRARY_SECONDS * REQUESTS_A_SECOND, [(at // 2 + 1) ** -ZIPF_EXPONENT for at in range(LIBRARY)]
    paths, sites = rng.choices(list(bodies), popularity, k=count), rng.choices(range(NODES), DEMAND, k=count)
    requests = sorted(Request(rng.uniform(0, LIBRARY_SECONDS), *it) for it in zip(sites, paths, strict=True))
    warming, measured = requests[: count // 3], requests[count // 3 :]

    show("library", "from origins", "mean wait", "p99 wait", "local hits", "kept at end")
    origin_bytes, mean_wait, targets = {}, {}, {}
    for name in (*PLACEMENTS, EQUAL_SPLIT):
        with logged_origin(root) as origin, cluster_of(name, origin.port) as cluster:
            play(cluster, warming, bodies)
            hits = 'requests_total{outcome="hit"'
            sent_before, hits_before, (first_slot, spent_before) = (
                sent(origin.requests()),
                cluster.sums(hits),
                cluster.budget_state(),
            )
            waits = [last for _, last in play(cluster, measured, bodies)]
            (last_slot, spent), kept = (
                cluster.budget_state(),
                cluster.sums("memory_used" if name in ("pool", "edge") else "placement_kept"),
            )
            slow, pinned = cluster.sums('budget_pinned_bytes{route="/slow/"'), cluster.sums("budget_pinned_bytes")
            hit_ratio = (sum(cluster.sums(hits)) - sum(hits_before)) / len(measured)
            origin_bytes[name], mean_wait[name] = sent(origin.requests()) - sent_before, statistics.mean(waits)
        cells = (ms(mean_wait[name]), ms(percentile(waits, 0.99)), f"{hit_ratio:.0%}", f"{sum(kept) / MIB:.0f} MiB")
        show(name, f"{origin_bytes[name] / MIB:.0f} MiB", *cells)
        if name == "budget":
            spend, share = (spent - spent_before) / (last_slot - first_slot) / BUDGET_MIB, sum(slow) / sum(pinned)
            by_node = ", ".join(f"{size / MIB:.1f}" for size in pinned)
            targets[f"budget spends {spend:.1%} of its budget; within 5%"] = abs(spend - 1) <= 0.05
            targets[f"the nodes pin {by_node} MiB; more where busier"] = max(pinned[:2]) < pinned[3] < pinned[4]
            targets[f"the slow origin has {share:.0%} of the pins; more than half"] = share > 0.5
    saved, waits_text = (
        1 - origin_bytes["group"] / origin_bytes["edge"],
        f"{ms(mean_wait['budget'])} against {ms(mean_wait[EQUAL_SPLIT])}",
    )
    return targets | {
        f"budget's mean wait is {waits_text}; less than an equal split's": mean_wait["budget"] < mean_wait[EQUAL_SPLIT],
        f"group takes {saved:.0%} less from the origins than edge; at least 25%": saved >= 0.25,
        **pool_target("the library", "group", origin_bytes),
    }


def viewing(title: int, viewer: int) -> Iterator[Request]:
    start, site, folder = (
        (viewer + title / TITLES) * INTERVAL,
        (viewer + title) % NODES,
        f"/{STAGGER_ORIGIN}/title{title}",
    )
    if title % 2:
        yield Request(start - INTERVAL / BLOCK_SLICES, site, f"{folder}/index.m3u8")
    for piece in range(BLOCKS * BLOCK_SLICES):
        due, span = start + piece * INTERVAL / BLOCK_SLICES, (piece * SLICE, (piece + 1) * SLICE)
        if title % 2:
            yield Request(due, site, f"{folder}/{piece}.ts", None, piece == 0)
        else:
            yield Request(due, site, f"{folder}/film.mp4", span, piece == 0)


def stagger(root: Path, rng: random.Random) -> dict[str, bool]:
    bodies, pieces = {}, range(BLOCKS * BLOCK_SLICES)
    for title in range(TITLES):
        folder = f"/{STAGGER_ORIGIN}/title{title}"
        if title % 2:
            lines = "".join(f"#EXTINF:4,\n{piece}.ts\n" for piece in pieces)
            bodies[f"{folder}/index.m3u8"] = f"#EXTM3U\n#EXT-X-TARGETDURATION:4\n{lines}#EXT-X-ENDLIST\n".encode()
            bodies |= {f"{folder}/{piece}.ts": rng.randbytes(SLICE) for piece in pieces}
        else:
            bodies[f"{folder}/film.mp4"] = rng.randbytes(BLOCKS * BLOCK)
    write(root, bodies)
    requests = sorted(it for title in range(TITLES) for viewer in range(VIEWERS) for it in viewing(title, viewer))

    show("stagger", "streams", "median start", "worst start", "p99 wait", "busiest node")
    targets, origin_bytes = {}, {}
    for name in PLACEMENTS:
        with logged_origin(root) as origin, cluster_of(name, origin.port) as cluster:
            waits = play(cluster, requests, bodies)
            origin_bytes[name] = sent(origin.requests())
            streams = origin_bytes[name] / (TITLES * BLOCKS * BLOCK)
            loads = [sum(it) for it in zip(cluster.sums("served_bytes"), cluster.sums("peer_supplied"), strict=True)]
        starts = [first for request, (first, _) in zip(requests, waits, strict=True) if request.is_start]
        excess, p99 = max(loads) / statistics.mean(loads) - 1, percentile([last for _, last in waits], 0.99)
        show(name, f"{streams:.2f}", ms(statistics.median(starts)), ms(max(starts)), ms(p99), f"{excess:+.0%}")
        if name == "chain":
            most, start = 1.25 * VIEWERS / NODES, statistics.median(starts)
            targets = {
                f"chain costs {streams:.2f} streams a title; about {VIEWERS / NODES:.0f}, at most {most}": streams
                <= most,
                f"its viewers start in {ms(start)}; sooner than the origin answers": start < ORIGINS[STAGGER_ORIGIN][0],
                f"its busiest node sends {excess:.0%} more than the mean; at most 20%": excess <= 0.2,
            }
    return targets | pool_target("staggered viewers", "edge", origin_bytes)


WORKS: dict[str, Callable[[Path, random.Random], dict[str, bool]]] = {"library": library, "stagger": stagger}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--only", type=some_of(WORKS), default=",".join(WORKS), help="default: %(default)s")
    parser.add_argument("--seed", type=int, default=1, help="default: %(default)s")
    args = parser.parse_args()
    unwind_on_sigterm()
    targets: dict[str, bool] = {}
    for work in args.only:
        with scratch() as root:
            targets |= WORKS[work](root, random.Random(args.seed))
        print()
    for target, is_met in targets.items():
        print(f"{'met' if is_met else 'MISSED':8}{target}")
    return int(not all(targets.values()))


if __name__ == "__main__":
    raise SystemExit(main())
