"""What spancast's hits cost as objects, connections and threads multiply, and what a peer's hit costs.

    make bench-scale ARGS='--only objects,peer'

Set up as bench/race.py is. Each line is the median of three turns of 3 s; memory is resident size.
"""

import argparse
import contextlib
import resource
import socket
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path

from loading import CONNECTIONS, Work, measure, median, run_wrk, two_cpus, warm
from servers import (
    KIB,
    MIB,
    Server,
    address,
    free_port,
    get,
    has_joined,
    manager_command,
    node_command,
    scratch,
    serving,
    some_of,
    static_origin,
    unwind_on_sigterm,
    url,
    wait_until,
)

SECONDS, ROUNDS = 3, 3
SMALL = Work("small", 1000, KIB)
OBJECTS = (100_000, 1_000_000)
MOST_FILES = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
# A node takes a connection for each two files that it may open, beyond those that it keeps back.
CROWD = min(10_000, MOST_FILES // 2 - 200)
# Enough requests in each write that the node, and not wrk, is the limit.
PIPELINE = 32


@contextlib.contextmanager
def node(origin: int, *flags: str, cpu: int | None) -> Iterator[tuple[Server, int]]:
    """Also gives the admin port."""
    port, admin = free_port(), free_port()
    with serving(node_command(origin, port, admin, *flags), port, cpu) as server:
        yield server, admin


def metric(admin: int, name: str) -> float:
    return float(get(admin, "/metrics").decode().split(f"\nspancast_{name} ")[1].split()[0])


def compare(turns: Mapping[str, tuple[Server, Work, str | None]], seconds: int = SECONDS) -> None:
    rounds = [
        {label: measure(server, work, seconds, seed, script) for label, (server, work, script) in turns.items()}
        for seed in range(ROUNDS)
    ]
    for label in turns:
        print(f"{label:36}{median([scores[label] for scores in rounds])}", flush=True)


def requesting(number: str) -> str:
    """A wrk script. `number` is Lua, and may use the count `n`."""
    return f"""
        local n = 0
        request = function()
            n = n + 1
            return "GET /small/0?" .. {number} .. " HTTP/1.1\\r\\nHost: a\\r\\n\\r\\n"
        end"""


def objects(origin: int, root: Path) -> None:
    SMALL.write(root)
    with contextlib.ExitStack() as stack:
        turns = {}
        for count in OBJECTS:
            server, admin = stack.enter_context(node(origin, "--memory", "6GiB", "--threads", "1", cpu=two_cpus()[0]))
            before, held = server.process.resident(), 0
            while held < count:
                start = max(0, held - 2 * CONNECTIONS)
                run_wrk(url(server.port), requesting(f"({start} + n) % {count}"), CONNECTIONS, SECONDS)
                held, earlier = int(metric(admin, "memory_urls")), held
                if held == earlier:
                    raise RuntimeError(f"the node holds only {held} of {count} objects")
            each, charged = (server.process.resident() - before) / count, metric(admin, "memory_used_bytes") / count
            print(f"{count:,} objects of 1 KiB take {each:,.0f} bytes each; --memory counts {charged:,.0f}")
            turns[f"hits on {count:,} objects"] = (server, SMALL, requesting(f"math.random(0, {count - 1})"))
        compare(turns)


def connections(origin: int, root: Path) -> None:
    SMALL.write(root)
    with node(origin, "--threads", "1", cpu=two_cpus()[0]) as (server, _):
        warm(server, SMALL, root)
        before = server.process.resident()
        with contextlib.ExitStack() as stack:
            for _ in range(CROWD):
                viewer = stack.enter_context(socket.create_connection(("127.0.0.1", server.port), 10))
                viewer.sendall(b"GET /small/0 HTTP/1.1\r\nHost: a\r\n\r\n")
                if not viewer.recv(4 * KIB).startswith(b"HTTP/1.1 200"):
                    raise RuntimeError("a connection was refused")
            print(f"{CROWD:,} idle connections take {(server.process.resident() - before) / CROWD:,.0f} bytes each")
        works = [replace(SMALL, connections=count) for count in (CONNECTIONS, CROWD)]
        compare({f"hits on {work.connections:,} connections": (server, work, None) for work in works}, 2 * SECONDS)


def pipelining(files: int) -> str:
    return f"""
        local ready = {{}}
        init = function()
            for i = 1, 512 do
                ready[i] = ""
                for _ = 1, {PIPELINE} do
                    ready[i] = ready[i] .. wrk.format("GET", "/small/" .. math.random(0, {files - 1}))
                end
            end
        end
        request = function() return ready[math.random(512)] end"""


def threads(origin: int, root: Path) -> None:
    """The node shares the second CPU with wrk. A thread that queued on a lock would show as sleeps."""
    SMALL.write(root)
    with node(origin, "--threads", "2", cpu=None) as (server, admin):
        warm(server, SMALL, root)

        def sleeps() -> int:
            statuses = Path(f"/proc/{server.process.leader.pid}/task").glob("*/status")
            return sum(int(it.read_text().split("\nvoluntary_ctxt_switches:")[1].split()[0]) for it in statuses)

        for files in (SMALL.files, 1):
            slept, hits = sleeps(), metric(admin, 'requests_total{outcome="hit"}')
            compare({f"two threads on {files:,} of the objects": (server, SMALL, pipelining(files))})
            hits = metric(admin, 'requests_total{outcome="hit"}') - hits
            print(f"    they slept {1000 * (sleeps() - slept) / hits:.1f} times in 1,000 hits")


def peer(origin: int, root: Path) -> None:
    """Both requesters have memory for a sixteenth of the library, so nearly every request is fetched."""
    work, manager, (requester_cpu, load_cpu) = Work("large", 1024, MIB), free_port(), two_cpus()
    work.write(root)

    def joining(name: str) -> list[str]:
        return ["--name", name, "--manager", url(manager), "--peer-listen", address(free_port())]

    small, long_deadline = ("--memory", "64MiB", "--threads", "1"), ("--query-deadline-min", "250ms")
    with (
        serving(manager_command(manager), manager, load_cpu),
        node(origin, "--memory", "2GiB", "--threads", "1", *joining("holder"), cpu=load_cpu) as (holder, _),
        node(origin, *small, *long_deadline, *joining("requester"), cpu=requester_cpu) as (requester, admin),
        node(origin, *small, cpu=requester_cpu) as (alone, _),
    ):
        wait_until(lambda: has_joined(manager, ("holder", "requester")), "a tree")
        warm(holder, work, root, times=1)
        before = holder.process.cpu_seconds()
        compare({"a lone node's misses": (alone, work, None), "a member's peer hits": (requester, work, None)})
        supplied, strayed = (metric(admin, f"{source}_received_bytes_total") / MIB for source in ("peer", "origin"))
        rate = supplied / (holder.process.cpu_seconds() - before)
        print(f"    the holder supplied {rate:,.0f} /cpu-s; {strayed / supplied:.2%} came from the origin instead")
        compare({"a member's misses": (requester, replace(work, cold=True), None)})


CHECKS: dict[str, Callable[[int, Path], None]] = {it.__name__: it for it in (objects, connections, threads, peer)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--only", type=some_of(CHECKS), default=",".join(CHECKS), help="default: %(default)s")
    args = parser.parse_args()
    unwind_on_sigterm()
    resource.setrlimit(resource.RLIMIT_NOFILE, (MOST_FILES, MOST_FILES))
    for name in args.only:
        with scratch() as root, static_origin(root, cpu=two_cpus()[1]) as origin:
            CHECKS[name](origin.port, root)


if __name__ == "__main__":
    main()
