"""Race spancast against nginx, Varnish and Traffic Server on the same work, in one run.

    make bench-race ARGS='--only spancast,nginx --work playlist,range'

The caches are pinned to one CPU; the load and the origin (nginx, static files) to another. The figure
is responses per CPU-second of the cache, since on large bodies the load saturates first. Caches take
turns within a round, and the median round counts. "bare" is not a cache but the upper bound: it
answers every request with the same bytes, without parsing it.
The exit status is 1 if a target is missed.
"""

import argparse
import contextlib

from caches import CACHES, Setup, cache, can_run
from loading import Score, Work, measure, median, two_cpus, warm
from servers import CHECKOUT, KIB, MIB, free_port, scratch, serving, some_of, static_origin, unwind_on_sigterm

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
    "disk": (Work("whole/segment", 512, MIB, setup=Setup(memory_mib=64, has_disk=True)), 0.8),
}
BARE = "bare"


def race(work: Work, names: list[str], seconds: int, rounds: int) -> dict[str, Score]:
    """Each server's median round on one workload."""
    server_cpu, load_cpu = two_cpus()
    with scratch() as root, contextlib.ExitStack() as stack:
        work.write(root)
        origin, servers = stack.enter_context(static_origin(root, cpu=load_cpu)), {}
        for name in names:
            if name != BARE and can_run(name, work.setup):
                servers[name] = stack.enter_context(cache(name, origin.port, work.setup, server_cpu))
                warm(servers[name], work, root)
            elif name == BARE and work.setup == Setup() and not work.cold:
                port = free_port()
                command = [str(CHECKOUT / "target/bare"), str(port), str(work.span or work.size)]
                servers[name] = stack.enter_context(serving(command, port, server_cpu))
        scores = [{name: measure(it, work, seconds, seed) for name, it in servers.items()} for seed in range(rounds)]
    return {name: median([turns[name] for turns in scores]) for name in servers}


def main() -> int:
    names = [*CACHES, BARE]
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--only", type=some_of(names), default=",".join(names), help="default: %(default)s")
    parser.add_argument("--work", type=some_of(WORK), default=",".join(WORK), help="default: %(default)s")
    parser.add_argument("--seconds", type=int, default=3, help="length of one turn; default: %(default)s")
    parser.add_argument("--rounds", type=int, default=3, help="default: %(default)s")
    args = parser.parse_args()
    if min(args.seconds, args.rounds) < 1:
        parser.error("--seconds and --rounds must be at least 1")

    unwind_on_sigterm()
    verdicts = []
    for label in args.work:
        work, target = WORK[label]
        scores = race(work, args.only, args.seconds, args.rounds)
        for name, score in scores.items():
            print(f"{label:9}{name:9}{score}", flush=True)
        ours, limit = scores.pop("spancast", None), scores.pop(BARE, None)
        if ours and scores:
            ratio = ours.per_cpu_second / max(scores.values()).per_cpu_second
            share = f", and {ours.per_cpu_second / limit.per_cpu_second:.0%} of the limit" if limit else ""
            verdicts.append(
                (ratio >= target, f"{label} is {ratio:.2f} of the best other cache{share}; target {target}")
            )
    for is_met, verdict in verdicts:
        print(f"{'met' if is_met else 'MISSED':8}{verdict}")
    return int(not all(is_met for is_met, _ in verdicts))


if __name__ == "__main__":
    raise SystemExit(main())
