"""Compare five spancast nodes with five nginx caches, over links with added delay.

    make bench-cluster ARGS='--only spancast,nginx-sharded --site-rtt 40'

    spancast           a manager and five nodes, with the default cluster settings (pool placement)
    spancast-edge      the same, with --placement edge
    nginx-independent  each site fetches from the origin
    nginx-sharded      each site forwards to the URL's owner, by consistent hash
    nginx-tiered       the same, and each site also keeps what it forwards

Every fleet starts empty and gets the same seeded requests, at fixed times: segments of a library
that fits each cache, by Zipf popularity, at random sites; and in the middle a premiere, whose cold
segments are requested at every site at once. Every body is checked. Then a new fleet gets them
again, and one site is killed during the premiere; its own viewers are left out of that count.

Delay comes from relays in user space (bench/links.py). They model distance, and the round trip
that a new connection costs, but not bandwidth, slow start or loss; so a kill seldom cuts a body.
All sites are equally far apart, and viewers are beside their site. The time to first byte runs
from when a request was due to the first byte of its body. Nothing is warmed, so its p99 includes
the opening of the first connections.

The exit status is 1 if spancast misses a target: at most 1.05 copies from the origin, no failed
request, a median wait no longer than nginx-sharded's, with and without the kill, and a p99 without
the kill no longer than spancast-edge's. A comparison with a fleet that --only leaves out is skipped.
"""

import argparse
import http.client
import math
import random
import statistics
import time
from collections.abc import Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

from fleets import FLEETS, SITES, Fleet, Network, spancast_node
from servers import KIB, connect, logged_origin, scratch, some_of, static_origin, unwind_on_sigterm

SECONDS, REQUESTS_A_SECOND = 9, 70
LIBRARY, ZIPF_EXPONENT = 200, 0.9
# Three renditions, by their share of the segments. The largest is more than one of spancast's slices.
SEGMENT_SIZES = {128 * KIB: 5, 384 * KIB: 4, 1280 * KIB: 1}
PREMIERE_TIMES = [3 + 0.3 * segment for segment in range(10)]
PREMIERE_VIEWERS_A_SITE = 2
KILLED_SITE = 0
MISSES = 30
TIMEOUT = 5
MOST_IN_FLIGHT = 128

MOST_COPIES = 1.05


@dataclass(frozen=True, order=True)
class Request:
    due: float
    site: int
    path: str


@dataclass(frozen=True)
class Workload:
    root: Path
    bodies: dict[str, bytes]
    requests: list[Request]

    def copies(self, access_log: list[str], folder: str = "/") -> float:
        """The bytes that the origin sent from a folder, over the distinct bytes that viewers requested from it."""
        sent = sum(int(size) for _, size, _, path, _ in map(str.split, access_log) if path.startswith(folder))
        asked = {request.path for request in self.requests if request.path.startswith(folder)}
        return sent / sum(len(self.bodies[path]) for path in asked)


def write_workload(root: Path, seed: int) -> Workload:
    rng = random.Random(seed)
    bodies = {}
    for folder, count in {"library": LIBRARY, "premiere": len(PREMIERE_TIMES), "cold": MISSES}.items():
        (root / folder).mkdir()
        for index, size in enumerate(rng.choices(list(SEGMENT_SIZES), list(SEGMENT_SIZES.values()), k=count)):
            bodies[f"/{folder}/{index}"] = body = rng.randbytes(size)
            (root / folder / str(index)).write_bytes(body)

    popularity = [rank**-ZIPF_EXPONENT for rank in range(1, LIBRARY + 1)]
    requests = [
        Request(rng.uniform(0, SECONDS), rng.randrange(SITES), f"/library/{index}")
        for index in rng.choices(range(LIBRARY), popularity, k=SECONDS * REQUESTS_A_SECOND)
    ]
    for index, due in enumerate(PREMIERE_TIMES):
        requests += [Request(due, site, f"/premiere/{index}") for site in range(SITES)] * PREMIERE_VIEWERS_A_SITE
    return Workload(root, bodies, sorted(requests))


def first_byte(connection: http.client.HTTPConnection, path: str, body: bytes, since: float) -> float:
    """How long after `since` the body began to arrive. All of it must, and be right."""
    connection.request("GET", path)
    response = connection.getresponse()
    first = response.read(1)
    waited = time.monotonic() - since
    if response.status != 200:
        raise http.client.HTTPException(f"status {response.status}")
    if first + response.read() != body:
        raise http.client.HTTPException("wrong bytes")
    return waited


@dataclass(frozen=True)
class Run:
    waits: list[float]
    failures: list[str]
    relay_load: float  # As a share of one CPU.

    def percentile(self, share: float) -> float:
        return sorted(self.waits)[math.ceil(share * len(self.waits)) - 1] if self.waits else math.nan


def play(workload: Workload, fleet: Fleet, kill_at: float | None = None) -> Run:
    """Send each request when it is due, however the earlier ones are faring."""
    began, relay_cpu = time.monotonic(), fleet.relays.cpu_seconds()

    def sleep_until(moment: float) -> None:
        time.sleep(max(0, began + moment - time.monotonic()))

    def view(request: Request) -> float | str:
        try:
            with connect(fleet.sites[request.site].port, TIMEOUT) as connection:
                return first_byte(connection, request.path, workload.bodies[request.path], began + request.due)
        except (OSError, http.client.HTTPException) as failure:
            return f"{request.path} at site {request.site}, {request.due:.2f} s in: {failure!r}"

    def kill(moment: float) -> None:
        sleep_until(moment)
        fleet.sites[KILLED_SITE].process.kill()

    with ThreadPoolExecutor(MOST_IN_FLIGHT) as pool:
        killing = None if kill_at is None else pool.submit(kill, kill_at)
        views = []
        for request in workload.requests:
            sleep_until(request.due)
            viewing = pool.submit(view, request)
            if not killing or request.site != KILLED_SITE:
                views.append(viewing)
        if killing:
            killing.result()
        outcomes = [viewing.result() for viewing in views]
    return Run(
        waits=[outcome for outcome in outcomes if not isinstance(outcome, str)],
        failures=[outcome for outcome in outcomes if isinstance(outcome, str)],
        relay_load=(fleet.relays.cpu_seconds() - relay_cpu) / (time.monotonic() - began),
    )


def ms(seconds: float) -> str:
    return f"{seconds * 1000:.1f} ms"


def row(name: str, cells: Iterable[str]) -> str:
    return f"{name:18}" + "".join(f"{cell:>11}" for cell in cells)


HEADING = f"""\
{"":18}{"origin copies":>22}{"first byte":>22}{"":11}{"with a site killed":>33}{"relays'":>11}
{row("", ("all", "premiere", "median", "p99", "failed", "median", "p99", "failed", "CPU"))}"""


@dataclass(frozen=True)
class Score:
    copies: float
    premiere_copies: float
    calm: Run
    with_kill: Run

    def cells(self) -> list[str]:
        def failed(run: Run) -> str:
            return f"{len(run.failures)}/{len(run.failures) + len(run.waits)}"

        return [
            *(f"{self.copies:.3f}", f"{self.premiere_copies:.3f}"),
            *(ms(self.calm.percentile(0.5)), ms(self.calm.percentile(0.99)), failed(self.calm)),
            *(ms(self.with_kill.percentile(0.5)), ms(self.with_kill.percentile(0.99)), failed(self.with_kill)),
            f"{max(self.calm.relay_load, self.with_kill.relay_load):.0%}",
        ]

    def failures(self) -> list[str]:
        return self.calm.failures + [f"with a site killed, {failure}" for failure in self.with_kill.failures]


def measure(name: str, workload: Workload, network: Network) -> Score:
    with logged_origin(workload.root) as origin:
        with FLEETS[name](origin.port, network) as fleet:
            calm = play(workload, fleet)
            access_log = origin.requests()
        # While a segment of the premiere is on its way from the origin, and every site is waiting for it.
        kill_at = statistics.median_low(PREMIERE_TIMES) + network.origin_rtt / 2
        with FLEETS[name](origin.port, network) as fleet:
            with_kill = play(workload, fleet, kill_at)
    return Score(workload.copies(access_log), workload.copies(access_log, "/premiere/"), calm, with_kill)


@dataclass(frozen=True)
class Misses:
    """Median times to first byte, for segments that no cache holds."""

    cluster: float
    lone: float
    origin: float


def measure_misses(workload: Workload, network: Network) -> Misses:
    """Request each cold segment from one of the cluster's sites, a lone node and the origin itself."""
    with (
        static_origin(workload.root) as origin,
        FLEETS["spancast"](origin.port, network) as fleet,
        spancast_node(fleet.origin_link) as lone,
        connect(fleet.origin_link, TIMEOUT) as kept_to_origin,
    ):
        rounds = []
        for index in range(MISSES):
            path = f"/cold/{index}"
            with connect(fleet.sites[index % SITES].port, TIMEOUT) as to_site, connect(lone.port, TIMEOUT) as to_lone:
                ways = (to_site, to_lone, kept_to_origin)
                rounds.append([first_byte(way, path, workload.bodies[path], time.monotonic()) for way in ways])
    return Misses(*map(statistics.median, zip(*rounds, strict=True)))


def wait_target(what: str, ours: float, rival: str, theirs: float) -> dict[str, bool]:
    return {f"{what} is {ms(ours)}; at most {rival}'s, {ms(theirs)}": ours <= theirs}


def meets_targets(scores: Mapping[str, Score]) -> bool:
    score = scores["spancast"]
    failed = len(score.failures())
    targets = {
        f"{score.copies:.3f} copies from the origin; at most {MOST_COPIES}": score.copies <= MOST_COPIES,
        f"{failed} failed requests on live nodes; none allowed": failed == 0,
    }
    if sharded := scores.get("nginx-sharded"):
        for what, ours, theirs in (
            ("the median wait", score.calm, sharded.calm),
            ("with a site killed, the median wait", score.with_kill, sharded.with_kill),
        ):
            targets |= wait_target(what, ours.percentile(0.5), "nginx-sharded", theirs.percentile(0.5))
    if edge := scores.get("spancast-edge"):
        targets |= wait_target("the p99 wait", score.calm.percentile(0.99), "spancast-edge", edge.calm.percentile(0.99))
    for target, is_met in targets.items():
        print(f"{'met' if is_met else 'MISSED':8}{target}")
    return all(targets.values())


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--only", type=some_of(FLEETS), default=",".join(FLEETS), help="default: %(default)s")
    parser.add_argument("--site-rtt", type=int, default=20, metavar="MS", help="between sites; default: %(default)s")
    parser.add_argument("--origin-rtt", type=int, default=80, metavar="MS", help="to the origin; default: %(default)s")
    parser.add_argument("--seed", type=int, default=1, help="default: %(default)s")
    args = parser.parse_args()
    if not all(0 <= rtt <= 1000 for rtt in (args.site_rtt, args.origin_rtt)):
        parser.error("a round trip must be from 0 to 1000 ms")
    network = Network(args.site_rtt / 1000, args.origin_rtt / 1000)

    unwind_on_sigterm()
    with scratch() as root:
        workload = write_workload(root, args.seed)
        print(f"{SITES} sites {args.site_rtt} ms apart, {args.origin_rtt} ms from the origin (round trips)\n{HEADING}")
        scores = {}
        for name in args.only:
            scores[name] = score = measure(name, workload, network)
            print(row(name, score.cells()), *(f"  {failure}" for failure in score.failures()[:5]), sep="\n", flush=True)
        if "spancast" not in scores:
            return 0
        misses = measure_misses(workload, network)
    print(f"\nMedian first byte of a miss: cluster {ms(misses.cluster)}, lone node {ms(misses.lone)},", end=" ")
    print(f"origin itself {ms(misses.origin)}")
    return int(not meets_targets(scores))


if __name__ == "__main__":
    raise SystemExit(main())
