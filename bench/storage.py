"""The disk tier at scale, under a workload, and under kills.

    make bench-storage ARGS='--only index,replay,kills'

index   Opens a generated index of 8 TiB of 2 MiB segments, and of a tenth of that.
replay  Replays a workload of `sim trace` on a node and on nginx, beside the simulator's hc-lru.
kills   Kills a node again and again while it fills two disks, damages its files, and checks every byte.
The exit status is 1 if a target is missed.
"""

import argparse
import contextlib
import csv
import http.client
import json
import os
import random
import re
import struct
import subprocess
import threading
import time
import zlib
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from servers import (
    KIB,
    MIB,
    Server,
    address,
    connect,
    fetch,
    free_port,
    get,
    logged_origin,
    nginx_command,
    node_command,
    scratch,
    serving,
    some_of,
    spancast_binary,
    static_origin,
    unwind_on_sigterm,
    wait_until,
)

SEGMENT, SEGMENTS_IN_8_TIB = 2 * MIB, 4 << 20
# As in src/store/disk/snapshot.rs.
SNAPSHOT_HEADER, SNAPSHOT_ENTRY = 32, struct.Struct("<QIHHBBB")
# The workloads' segments are 0.5 to 2 MiB. They are replayed at this fraction of their size.
SCALE = 4

Verdict = tuple[bool, str]


@contextlib.contextmanager
def node(origin: int, *flags: str) -> Iterator[Server]:
    port = free_port()
    with serving(node_command(origin, port, free_port(), "--drain-delay", "0s", *flags), port) as server:
        yield server


def stop(server: Server) -> None:
    server.process.leader.terminate()
    if server.process.leader.wait(60) != 0:
        raise RuntimeError("the node did not stop cleanly")


def add_to_snapshot(path: Path, count: int) -> None:
    """Add entries whose files do not exist. They are the oldest, and one in four is hot."""
    rng, real = random.Random(1), path.read_bytes()[:-4]
    entries = (SNAPSHOT_ENTRY.pack(rng.getrandbits(64), SEGMENT + 4096, 1, 3, 0, 2, n % 4 == 0) for n in range(count))
    snapshot = real[:SNAPSHOT_HEADER] + b"".join(entries) + real[SNAPSHOT_HEADER:]
    path.write_bytes(snapshot + struct.pack("<I", zlib.crc32(snapshot)))


def open_index(origin: int, count: int) -> tuple[float, float, int]:
    """The seconds to the first hit after a clean stop and after a kill, and the peak resident size."""
    with scratch() as home:
        flags = ["--disk", str(home / "disk"), "--disk-size", "9TiB", "--memory", "1GiB"]
        with node(origin, *flags) as server:
            get(server.port, "/segment")
            stop(server)
        add_to_snapshot(home / "disk/block-files.final", count)
        seconds, peak = [], 0
        for _ in range(2):
            began = time.monotonic()
            with node(origin, *flags) as server:
                if "hit; detail=disk" not in fetch(server.port, "/segment").headers["Cache-Status"]:
                    raise RuntimeError("the segment was not a hit")
                seconds.append(time.monotonic() - began)
                status = Path(f"/proc/{server.process.leader.pid}/status").read_text()
                peak = peak or int(re.findall(r"VmHWM:\s+(\d+)", status)[0]) * KIB
        return seconds[0], seconds[1], peak


def index(_args: argparse.Namespace) -> list[Verdict]:
    verdicts = []
    with scratch() as root, static_origin(root) as origin:
        (root / "segment").write_bytes(os.urandom(SEGMENT))
        _, _, empty = open_index(origin.port, 0)
        for count in (SEGMENTS_IN_8_TIB // 10, SEGMENTS_IN_8_TIB - 1):
            clean, killed, peak = open_index(origin.port, count)
            each = (peak - empty) / count
            waits = f"a hit after {clean:.2f} s, or {killed:.2f} s after a kill"
            said = f"{count + 1:,} segments: {waits}; {each:.0f} bytes each"
            verdicts.append((max(clean, killed) <= 5 and each <= 100, said))
    return verdicts


def bytes_written(server: Server) -> int:
    texts = [Path(f"/proc/{pid}/io").read_text() for pid in server.process.pids()]
    return sum(int(re.findall(r"\nwrite_bytes: (\d+)", text)[0]) for text in texts)


@contextlib.contextmanager
def nginx_cache(origin: int, home: Path, size: int) -> Iterator[Server]:
    """nginx enforces max_size only when its cache manager wakes, which is every ten seconds: long enough for this
    replay to fill the disk many times over. A second cache with a backlog of expired entries keeps it awake."""
    port = free_port()
    site = f"""
        proxy_cache_path {home}/cache keys_zone=c:32m max_size={size} inactive=1d use_temp_path=off manager_files=9999;
        proxy_cache_path {home}/alarm keys_zone=alarm:8m inactive=1s manager_files=1 manager_sleep=20ms;
        upstream origin {{ server {address(origin)}; keepalive 8; }}
        server {{
            listen {address(port)}; open_file_cache off; proxy_http_version 1.1; proxy_set_header Connection "";
            location / {{ proxy_cache c; proxy_pass http://origin; }}
            location /empty {{ proxy_cache alarm; proxy_pass http://origin; }}
        }}"""
    with serving(nginx_command(home, site), port) as server:
        for number in range(5000):
            get(port, f"/empty?{number}")
        wait_until(lambda: len(list((home / "alarm").iterdir())) < 4990, "nginx's cache manager to wake")
        yield server


def replay(args: argparse.Namespace) -> list[Verdict]:
    disk = args.disk_mib * MIB
    with scratch() as root:
        simulate = [spancast_binary(), "sim", "trace", "--workload", args.workload, "--requests", str(args.requests)]
        simulate += ["--policy", "hc-lru", "--capacity", f"{disk * SCALE}B", "--json", "--save", str(root / "trace")]
        (outcome,) = json.loads(subprocess.check_output(simulate))
        simulated = 100 * outcome["miss_bytes"] / outcome["bytes"]
        with (root / "trace").open() as trace:
            requests = [(row["object"], int(row["size"]) // SCALE) for row in csv.DictReader(trace)]
        for size in {size for _, size in requests}:
            (root / str(size)).write_bytes(os.urandom(size))
        (root / "empty").touch()
        total, shares = sum(size for _, size in requests), {}
        for name in ("spancast", "nginx"):
            with logged_origin(root) as origin, scratch() as home, contextlib.ExitStack() as stack:
                flags = ["--disk", str(home / "cache"), "--disk-size", str(disk), "--memory", str(disk // 10)]
                flags += ["--slice-size", str(MIB // SCALE)]
                cache = node(origin.port, *flags) if name == "spancast" else nginx_cache(origin.port, home, disk)
                server = stack.enter_context(cache)
                connection, largest, before = stack.enter_context(connect(server.port)), 0, bytes_written(server)
                for number, (name_in_trace, size) in enumerate(requests):
                    connection.request("GET", f"/{size}?{name_in_trace}")
                    if len(connection.getresponse().read()) != size:
                        raise RuntimeError("a response was cut")
                    if number % 1000 == 999:
                        largest = max(largest, allocated(home / "cache"))
                written = bytes_written(server) - before
                shares[name] = 100 * sum(int(line.split()[1]) for line in origin.requests()) / total
                print(
                    f"{name:9}{shares[name]:6.1f}% of the bytes from the origin; wrote {written / MIB:,.0f} MiB;"
                    f" took up to {largest / MIB:,.0f} MiB of disk",
                    flush=True,
                )
    said = (
        f"{args.workload}: spancast {shares['spancast']:.1f}%, simulator {simulated:.1f}%, nginx {shares['nginx']:.1f}%"
    )
    return [(shares["spancast"] <= min(simulated + 2, shares["nginx"]), said)]


def files_under(folder: Path) -> list[Path]:
    return [Path(parent, name) for parent, _, names in os.walk(folder) for name in names]


def allocated(folder: Path) -> int:
    total = 0
    for path in files_under(folder):
        with contextlib.suppress(OSError):
            total += path.stat().st_blocks * 512
    return total


def damage(rng: random.Random, disk: Path) -> None:
    """Harm one file, with each kind of file as likely as another. The marker says whose folder it is, and is spared."""
    kinds: dict[str, list[Path]] = {}
    for path in files_under(disk):
        kinds.setdefault(path.relative_to(disk).parts[0], []).append(path)
    del kinds["SPANCAST"]
    path = rng.choice(kinds[rng.choice(sorted(kinds))])
    size, how = path.stat().st_size, rng.choice(["overwrite", "overwrite", "truncate", "delete"])
    if how == "delete":
        path.unlink()
    elif how == "truncate":
        os.truncate(path, rng.randint(0, size))
    else:
        with path.open("r+b") as file:
            file.seek(rng.randint(0, rng.choice([min(size, 8192), size])))
            file.write(rng.randbytes(rng.choice([1, 64, 8192])))


def kills(args: argparse.Namespace) -> list[Verdict]:
    rng = random.Random(args.seed)
    sizes = [900, 60 * KIB, 300 * KIB + 1, 2 * MIB, 19 * MIB + 7]
    bodies = [rng.randbytes(size) for size in sizes]
    counts = {"checked": 0, "from disk": 0, "wrong": 0}

    def view(port: int, seed: float, is_killed: threading.Event) -> None:
        rng = random.Random(seed)
        while not is_killed.is_set():
            kind = rng.choices(range(len(sizes)), [4, 4, 4, 4, 1])[0]
            start = rng.choice([0, rng.randrange(sizes[kind])])
            try:
                response = fetch(port, f"/{kind}?{int(rng.expovariate(0.1))}", {"Range": f"bytes={start}-"})
            except (OSError, http.client.HTTPException) as failure:
                partial = failure.partial if isinstance(failure, http.client.IncompleteRead) else b""
                counts["wrong"] += not is_killed.is_set() or not bodies[kind].startswith(partial, start)
                return
            # A kill within the headers looks like their end.
            is_cut = is_killed.is_set() and not response.body
            counts["wrong"] += not is_cut and response.body != bodies[kind][start:]
            counts["from disk"] += "detail=disk" in response.headers.get("Cache-Status", "")
            counts["checked"] += 1

    with scratch() as root, static_origin(root) as origin, scratch() as home, ThreadPoolExecutor() as threads:
        for kind, body in enumerate(bodies):
            (root / str(kind)).write_bytes(body)
        flags = [
            "--disk",
            str(home / "a"),
            "--disk",
            str(home / "b"),
            "--disk-size",
            "64MiB,128MiB",
            "--memory",
            "8MiB",
        ]
        for number in range(args.kills):
            with node(origin.port, *flags) as server:
                get(server.port, "/0")
                is_killed = threading.Event()
                viewers = [threads.submit(view, server.port, rng.random(), is_killed) for _ in range(4)]
                time.sleep(rng.uniform(0.02, 0.4))
                is_killed.set()
                # Now and then a clean stop, so that there is a snapshot to damage and to outdate.
                if number % 10 == 0:
                    stop(server)
                    with node(origin.port, *flags) as again:
                        get(again.port, "/3")
                server.process.kill()
                for viewer in viewers:
                    viewer.result()
                if b"panicked" in (log := server.process.stderr.read_bytes()) or b"bypassing" in log:
                    raise RuntimeError("the node failed")
            if number % 2:
                damage(rng, home / rng.choice("ab"))
    said = f"{args.kills} kills, {args.kills // 2} damaged files: " + ", ".join(f"{n:,} {k}" for k, n in counts.items())
    return [(counts["wrong"] == 0 and counts["from disk"] > 0, said)]


PARTS: dict[str, Callable[[argparse.Namespace], list[Verdict]]] = {"index": index, "replay": replay, "kills": kills}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--only", type=some_of(PARTS), default=",".join(PARTS), help="default: %(default)s")
    parser.add_argument("--workload", default="fading", help="default: %(default)s")
    parser.add_argument("--requests", type=int, default=60_000, help="default: %(default)s")
    parser.add_argument("--disk-mib", type=int, default=320, help="default: %(default)s")
    parser.add_argument("--kills", type=int, default=200, help="default: %(default)s")
    parser.add_argument("--seed", type=int, default=1, help="default: %(default)s")
    args = parser.parse_args()
    unwind_on_sigterm()
    all_met = True
    for part in args.only:
        for is_met, verdict in PARTS[part](args):
            print(f"{'met' if is_met else 'MISSED':8}{verdict}", flush=True)
            all_met &= is_met
    return int(not all_met)


if __name__ == "__main__":
    raise SystemExit(main())
