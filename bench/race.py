"""Race spancast against nginx, Varnish and Traffic Server on the same work, in one run.

    make bench ARGS='--only spancast,nginx --work playlist,range'

The caches are pinned to one CPU; wrk and the origin (nginx, static files) to another. The figure
is responses per CPU-second of the cache, since on large bodies wrk saturates first. Caches take
turns within a round, and the median round counts. The last line gives spancast's ratio to the
best peer for each workload; the exit status is 1 if one is under --at-least.
"""

import argparse
import contextlib
import os
import re
import subprocess
from collections.abc import Callable, Collection
from dataclasses import dataclass
from pathlib import Path

from caches import CACHES, cache
from servers import Server, connect, scratch, static_origin, unwind_on_sigterm, url

KIB, MIB = 1 << 10, 1 << 20


@dataclass(frozen=True)
class Work:
    folder: str
    files: int
    size: int
    span: int = 0  # Bytes in a random, unaligned range; 0 asks for the whole file.
    cold: bool = False  # Every request has a new URL.

    def paths(self) -> list[str]:
        return [f"{self.folder}/{index}" for index in range(self.files)]


WORK = {
    "playlist": Work("whole/playlist", 1000, KIB),
    "part": Work("whole/part", 1000, 100 * KIB),
    "segment": Work("whole/segment", 256, MIB),
    "range": Work("film", 4, 64 * MIB, span=2 * MIB),
    "miss": Work("whole/miss", 16, MIB, cold=True),
}


@dataclass(frozen=True)
class Rules:
    caches: list[str]
    seconds: int
    rounds: int
    cache_cpu: int
    load_cpu: int


@dataclass(frozen=True, order=True)
class Score:
    per_cpu_second: float
    per_second: float
    p99: str

    def __str__(self) -> str:
        return f"{self.per_cpu_second:9.0f} /cpu-s{self.per_second:9.0f} /s   p99 {self.p99}"


def wrk_script(work: Work, seed: int) -> str:
    """Requests are built ahead where they can be, to keep wrk's own cost low."""
    query = f' .. "?n={seed}-" .. n' if work.cold else ""
    ranged = f"""
        local at = math.random(0, {work.size - work.span})
        headers["Range"] = "bytes=" .. at .. "-" .. (at + {work.span - 1})"""
    return f"""
        math.randomseed({seed}); local n, ready = 0, {{}}
        local function build()
            local headers = {{}}; {ranged if work.span else ""}
            return wrk.format("GET", "/{work.folder}/" .. math.random(0, {work.files - 1}){query}, headers)
        end
        init = function() for i = 1, 8192 do ready[i] = build() end end
        request = function() n = n + 1; return {"build()" if work.cold else "ready[n % 8192 + 1]"} end
    """


def warm(server: Server, work: Work, root: Path) -> None:
    """Fetch every file often enough to pass any admission filter, and check its bytes."""
    with connect(server.port) as connection:
        for path in work.paths() * 3:
            connection.request("GET", f"/{path}")
            if connection.getresponse().read() != (root / path).read_bytes():
                raise RuntimeError(f"wrong bytes from {url(server.port)}/{path}")


def measure(server: Server, script: Path, rules: Rules) -> Score:
    pin = ["taskset", "-c", str(rules.load_cpu)]
    wrk = ["wrk", "-t1", "-c32", f"-d{rules.seconds}s", "--latency", "--timeout", "5s", "-s", str(script)]
    before = server.process.cpu_seconds()
    report = subprocess.check_output([*pin, *wrk, url(server.port)], text=True)
    cpu_seconds = server.process.cpu_seconds() - before
    if "Non-2xx" in report or "Socket errors" in report:
        raise RuntimeError(f"errors under load:\n{report}")
    responses = int(re.findall(r"(\d+) requests in", report)[0])
    return Score(responses / cpu_seconds, responses / rules.seconds, re.findall(r"99%\s+(\S+)", report)[0])


def race(work: Work, rules: Rules) -> dict[str, Score]:
    """Each cache's median round on one workload."""
    with scratch() as root, contextlib.ExitStack() as stack:
        (root / work.folder).mkdir(parents=True)
        for path in work.paths():
            (root / path).write_bytes(os.urandom(work.size))
        origin = stack.enter_context(static_origin(root, cpu=rules.load_cpu))
        servers = {name: stack.enter_context(cache(name, origin.port, rules.cache_cpu)) for name in rules.caches}
        for server in servers.values():
            warm(server, work, root)
        scores: dict[str, list[Score]] = {name: [] for name in servers}
        script = root / "load.lua"
        for seed in range(rules.rounds):
            script.write_text(wrk_script(work, seed))
            for name, server in servers.items():
                scores[name].append(measure(server, script, rules))
    return {name: sorted(rounds)[(rules.rounds - 1) // 2] for name, rounds in scores.items()}


def some_of(choices: Collection[str]) -> Callable[[str], list[str]]:
    def parse(text: str) -> list[str]:
        names = text.split(",")
        if not set(names) <= set(choices):
            raise argparse.ArgumentTypeError(f"choose from {','.join(choices)}")
        return names

    return parse


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--only", type=some_of(CACHES), default=",".join(CACHES), help="default: %(default)s")
    parser.add_argument("--work", type=some_of(WORK), default=",".join(WORK), help="default: %(default)s")
    parser.add_argument("--seconds", type=int, default=3, help="length of one turn; default: %(default)s")
    parser.add_argument("--rounds", type=int, default=3, help="default: %(default)s")
    parser.add_argument("--at-least", type=float, default=0.0, metavar="RATIO")
    args = parser.parse_args()
    if min(args.seconds, args.rounds) < 1:
        parser.error("--seconds and --rounds must be at least 1")
    cpus = sorted(os.sched_getaffinity(0))
    if len(cpus) < 2:
        parser.error("the race needs two CPUs")
    rules = Rules(args.only, args.seconds, args.rounds, cache_cpu=cpus[0], load_cpu=cpus[1])

    unwind_on_sigterm()
    ratios = {}
    for label in args.work:
        scores = race(WORK[label], rules)
        for name, score in scores.items():
            print(f"{label:9}{name:9}{score}", flush=True)
        ours = scores.pop("spancast", None)
        if ours and scores:
            ratios[label] = ours.per_cpu_second / max(scores.values()).per_cpu_second
    if ratios:
        print("spancast / best peer:", ", ".join(f"{label} {ratio:.2f}" for label, ratio in ratios.items()))
    return int(any(ratio < args.at_least for ratio in ratios.values()))


if __name__ == "__main__":
    raise SystemExit(main())
