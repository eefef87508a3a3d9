"""Race spancast against nginx, Varnish and Traffic Server on the same work, in one run.

    make bench-race ARGS='--only spancast,nginx --work playlist,range'

The caches are pinned to one CPU; the load and the origin (nginx, static files) to another. Caches take
short turns within a round, since the machine's speed drifts, and the median of the rounds' ratios counts:
for each CPU-second of the cache, and by the clock. "bare" is not a cache but the upper bound: it answers
every request with the same bytes, without parsing it.
The exit status is 1 if a target is missed.
"""

import argparse
import contextlib
import itertools
import os
import statistics
from collections.abc import Callable, Iterable
from dataclasses import replace
from pathlib import Path

from caches import CACHES, Setup, cache, can_run
from loading import Score, Work, measure, median, two_cpus, warm
from servers import CHECKOUT, KIB, MIB, free_port, scratch, serving, some_of, static_origin, unwind_on_sigterm

DISK = Setup(memory_mib=64, has_disk=True)
# Each with its target, as a ratio to the best other cache.
WORK = {
    "playlist": (Work("whole/playlist", 1000, KIB), 1.15),
    "part": (Work("whole/part", 1000, 100 * KIB), 1.15),
    "segment": (Work("whole/segment", 256, MIB), 1.15),
    "range": (Work("film", 4, 64 * MIB, span=2 * MIB), 1.15),
    "miss": (Work("whole/miss", 16, MIB, cold=True), 1.5),
    "tls": (Work("whole/segment", 256, MIB, setup=Setup(is_secure=True)), 1.0),
    "h2": (Work("whole/part", 100, 100 * KIB, setup=Setup(is_secure=True, is_http2=True)), 1.0),
    "h2c": (Work("whole/part", 100, 100 * KIB, setup=Setup(is_http2=True)), 1.0),
    "disk": (Work("whole/segment", 512, MIB, setup=DISK), 1.0),
    "disk-range": (Work("film", 8, 64 * MIB, span=128 * KIB, setup=DISK), 1.0),
    "disk-cold": (Work("whole/segment", 1024, MIB, from_device=True, setup=DISK), 1.0),
    "disk-tls": (Work("whole/segment", 512, MIB, setup=replace(DISK, is_secure=True)), 1.0),
    "disk-miss": (Work("whole/miss", 16, MIB, cold=True, setup=DISK), 1.1),
}
BARE = "bare"


def leave_page_cache(folder: Path) -> None:
    for path in folder.rglob("*"):
        if path.is_file():
            with contextlib.suppress(OSError), path.open("rb") as file:
                os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def race(work: Work, names: list[str], seconds: int, rounds: int) -> dict[str, list[Score]]:
    """Each server's rounds on one workload."""
    server_cpu, load_cpu = two_cpus()
    with scratch() as root, contextlib.ExitStack() as stack:
        work.write(root)
        # One byte for each request.
        fetches = root / "fetches"
        origin = stack.enter_context(static_origin(root, f"access_log {fetches} tick;", load_cpu))
        servers, homes = {}, {}
        for name in names:
            if name != BARE and can_run(name, work.setup):
                servers[name], homes[name] = stack.enter_context(cache(name, origin.port, work.setup, server_cpu))
                warm(servers[name], work, root, times=2 if work.setup.has_disk else 3)
            elif name == BARE and work.setup == Setup() and not work.cold:
                port = free_port()
                command = [str(CHECKOUT / "target/bare"), str(port), str(work.span or work.size)]
                servers[name] = stack.enter_context(serving(command, port, server_cpu))
        scores: dict[str, list[Score]] = {name: [] for name in servers}
        for seed, name in itertools.product(range(rounds), servers):
            if work.setup.has_disk:
                os.sync()
            if work.from_device:
                leave_page_cache(homes[name])
            before = fetches.stat().st_size
            scores[name].append(measure(servers[name], work, seconds, seed))
            if not work.cold and fetches.stat().st_size - before > work.files / 20:
                raise RuntimeError(f"{name} asked the origin for what should have been hits")
    return scores


def ratio(ours: list[Score], others: Iterable[list[Score]], figure: Callable[[Score], float]) -> float:
    """Our median ratio, round by round, to the best of the others."""
    return min(statistics.median(figure(a) / figure(b) for a, b in zip(ours, theirs, strict=True)) for theirs in others)


def main() -> int:
    names = [*CACHES, BARE]
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--only", type=some_of(names), default=",".join(names), help="default: %(default)s")
    parser.add_argument("--work", type=some_of(WORK), default=",".join(WORK), help="default: %(default)s")
    parser.add_argument("--seconds", type=int, default=1, help="length of one turn; default: %(default)s")
    parser.add_argument("--rounds", type=int, default=7, help="default: %(default)s")
    args = parser.parse_args()
    if min(args.seconds, args.rounds) < 1:
        parser.error("--seconds and --rounds must be at least 1")

    unwind_on_sigterm()
    verdicts = []
    for label in args.work:
        work, target = WORK[label]
        scores = race(work, args.only, args.seconds, args.rounds)
        for name, rounds in scores.items():
            print(f"{label:11}{name:9}{median(rounds)}", flush=True)
        ours, limit = scores.pop("spancast", None), scores.pop(BARE, None)
        if ours and scores:
            by_cpu = ratio(ours, scores.values(), lambda score: score.per_cpu_second)
            by_clock = ratio(ours, scores.values(), lambda score: score.per_second)
            share = f", and {ratio(ours, [limit], lambda score: score.per_cpu_second):.0%} of bare" if limit else ""
            said = f"{label} is {by_cpu:.2f} of the best other cache by CPU and {by_clock:.2f} by the clock{share}"
            verdicts.append((by_cpu >= target, f"{said}; target {target}"))
    for is_met, verdict in verdicts:
        print(f"{'met' if is_met else 'MISSED':8}{verdict}")
    return int(not all(is_met for is_met, _ in verdicts))


if __name__ == "__main__":
    raise SystemExit(main())
