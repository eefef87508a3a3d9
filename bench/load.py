"""Load-test `spancast demo` with wrk.

    make load ARGS='--seconds 30 --connections 100'

The demo serves a folder of segments, and one wrk asks each node for them, the popular ones most
often (Zipf). The caches start empty, so the first requests reach the origin and the peers. The
exit status is 1 if a request failed.
"""

import argparse
import contextlib
import json
import os
import re
import shutil
import subprocess
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from servers import KIB, MIB, get, scratch, spancast_binary, started, unwind_on_sigterm, url

TIMEOUT_SECONDS = 10

# The script's arguments are the number of segments and a seed. A rank of n^u, for a uniform u, follows Zipf's law.
SCRIPT = """
local ready, sent = {}, 0
function init(args)
    math.randomseed(tonumber(args[2]))
    for i = 1, 8192 do
        ready[i] = wrk.format("GET", "/" .. math.floor((args[1] + 1) ^ math.random()) .. ".m4s")
    end
end
function request()
    sent = sent + 1
    return ready[sent % #ready + 1]
end
function done(summary, latency)
    local e = summary.errors
    print(string.format(
        '{"seconds": %f, "responses": %d, "received": %d, "p50": %f, "p99": %f, "slowest": %f, "errors": %d}',
        summary.duration / 1e6, summary.requests, summary.bytes,
        latency:percentile(50) / 1e3, latency:percentile(99) / 1e3, latency.max / 1e3,
        e.connect + e.read + e.write + e.status + e.timeout))
end
"""


@dataclass(frozen=True)
class Node:
    name: str
    port: int
    admin: int


@dataclass(frozen=True)
class Score:
    """What wrk saw. Latencies are in milliseconds, to a response's last byte."""

    seconds: float
    responses: int
    received: int
    p50: float
    p99: float
    slowest: float
    errors: int


@contextlib.contextmanager
def demo(folder: Path) -> Iterator[list[Node]]:
    with started([spancast_binary(), "demo", "--dir", str(folder)]) as process:
        process.wait_until(lambda: b"Ctrl-C" in process.stdout.read_bytes(), "the demo to start")
        listed = re.findall(r"^node (\S+) +http://[\d.]+:(\d+)/.*:(\d+)/metrics$", process.stdout.read_text(), re.M)
        if not listed:
            raise RuntimeError("the demo named no nodes")
        yield [Node(name, int(port), int(admin)) for name, port, admin in listed]


def load(nodes: Sequence[Node], script: Path, seconds: int, connections: int, segments: int) -> list[Score]:
    """Load all the nodes at once."""
    wrk = ["wrk", "-t1", f"-c{connections}", f"-d{seconds}s", f"--timeout={TIMEOUT_SECONDS}s", f"--script={script}"]
    commands = [[*wrk, url(node.port), "--", str(segments), str(seed)] for seed, node in enumerate(nodes)]
    with contextlib.ExitStack() as stack:
        runs = [stack.enter_context(started(command)) for command in commands]
        for run in runs:
            if status := run.leader.wait(seconds + TIMEOUT_SECONDS):
                raise subprocess.CalledProcessError(status, run.leader.args)
        return [Score(**json.loads(run.stdout.read_text().splitlines()[-1])) for run in runs]


def counters(nodes: Sequence[Node]) -> Counter[str]:
    """Each counter's sum over the nodes, by its name and labels."""
    sums: Counter[str] = Counter()
    for node in nodes:
        for series, value in re.findall(r"^spancast_(\w+_total\S*) (\S+)$", get(node.admin, "/metrics").decode(), re.M):
            sums[series] += int(float(value))
    return sums


def percent(part: int, whole: int) -> str:
    return f"{part / whole:.2%}" if whole else "-"


def row(name: str, scores: Sequence[Score]) -> str:
    """Percentiles do not add, so a row for several nodes has the worst node's."""
    rate = sum(score.responses / score.seconds for score in scores)
    gigabits = sum(score.received * 8e-9 / score.seconds for score in scores)
    p50, p99, slowest = map(max, zip(*((score.p50, score.p99, score.slowest) for score in scores), strict=True))
    errors = sum(score.errors for score in scores)
    return f"{name:<6}{rate:>12,.0f}{gigabits:>9.2f}{p50:>9.1f}{p99:>9.1f}{slowest:>9.1f}{errors:>8}"


def summary(nodes: Sequence[Node], scores: Sequence[Score], counted: Counter[str]) -> Iterator[str]:
    yield f"{'node':<6}{'requests/s':>12}{'Gbit/s':>9}{'p50 ms':>9}{'p99 ms':>9}{'max ms':>9}{'errors':>8}"
    yield from (row(node.name, [score]) for node, score in zip(nodes, scores, strict=True))
    yield row("all", scores)

    sources = ("memory", "disk", "peer", "origin")
    served = {source: counted[f'served_bytes_total{{source="{source}"}}'] for source in sources}
    total = sum(served.values())
    yield f"\n{'source':<8}{'MiB served':>12}{'share':>9}"
    yield from (f"{source:<8}{size / MIB:>12,.1f}{percent(size, total):>9}" for source, size in served.items())

    def requests(*outcomes: str) -> int:
        return sum(counted[f'requests_total{{outcome="{outcome}"}}'] for outcome in outcomes)

    hits, fetched = requests("hit", "stale"), counted["origin_received_bytes_total"]
    yield f"\nhit ratio       {percent(hits, hits + requests('revalidated', 'partial', 'miss'))}"
    yield f"origin offload  {percent(max(total - fetched, 0), total)} (the origin sent {fetched / MIB:,.1f} MiB)"


def positive(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError("give a whole number, at least 1")
    return int(text)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--seconds", type=positive, default=10, help="default: %(default)s")
    parser.add_argument("--connections", type=positive, default=16, help="to each node; default: %(default)s")
    parser.add_argument("--segments", type=positive, default=200, help="default: %(default)s")
    parser.add_argument("--segment-kib", type=positive, default=512, metavar="KIB", help="default: %(default)s")
    args = parser.parse_args()
    if not shutil.which("wrk"):
        parser.error("wrk is not installed; `make load` installs it")

    unwind_on_sigterm()
    with scratch() as folder:
        for rank in range(1, args.segments + 1):
            (folder / f"{rank}.m4s").write_bytes(os.urandom(args.segment_kib * KIB))
        script = folder / "load.lua"
        script.write_text(SCRIPT)
        with demo(folder) as nodes:
            work = f"{args.connections} connections each, {args.segments} segments of {args.segment_kib} KiB"
            print(f"Loading {len(nodes)} nodes for {args.seconds} s: {work}\n", flush=True)
            scores = load(nodes, script, args.seconds, args.connections, args.segments)
            print(*summary(nodes, scores, counters(nodes)), sep="\n")
    return int(any(score.errors or not score.responses for score in scores))


if __name__ == "__main__":
    raise SystemExit(main())
