"""Workloads for one server, and the measurement of one turn of load."""

import contextlib
import http.client
import os
import random
import re
import ssl
import subprocess
import time
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from caches import Setup
from servers import CHECKOUT, Server, address, connect, scratch

CONNECTIONS, STREAMS = 32, 4
MS = {"us": 1e-3, "ms": 1, "s": 1e3}


@dataclass(frozen=True)
class Work:
    folder: str
    files: int
    size: int
    span: int = 0  # Bytes in a random, unaligned range; 0 asks for the whole file.
    cold: bool = False  # Every request has a new URL.
    from_device: bool = False  # The cache's files leave the page cache before a turn, which asks for each once.
    connections: int = CONNECTIONS
    setup: Setup = field(default_factory=Setup)

    def paths(self) -> list[str]:
        return [f"{self.folder}/{index}" for index in range(self.files)]

    def write(self, root: Path) -> None:
        (root / self.folder).mkdir(parents=True, exist_ok=True)
        for path in self.paths():
            (root / path).write_bytes(os.urandom(self.size))

    def root_url(self, server: Server) -> str:
        return f"{'https' if self.setup.is_secure else 'http'}://{address(server.port)}"


@dataclass(frozen=True, order=True)
class Score:
    per_cpu_second: float
    per_second: float
    p99_ms: float

    def __str__(self) -> str:
        return f"{self.per_cpu_second:9.0f} /cpu-s{self.per_second:9.0f} /s   p99 {self.p99_ms:.2f} ms"


def median(rounds: Sequence[Score]) -> Score:
    return sorted(rounds)[(len(rounds) - 1) // 2]


def two_cpus() -> tuple[int, int]:
    """One for the server, and one for the load and the origin."""
    cpus = sorted(os.sched_getaffinity(0))
    if len(cpus) < 2:
        raise SystemExit("this needs two CPUs")
    return cpus[0], cpus[1]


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


def warm(server: Server, work: Work, root: Path, times: int = 3) -> None:
    """Fetch every file often enough to pass any admission filter, and check its bytes."""
    if work.setup.is_http2:
        for path in work.paths() * times:
            body = subprocess.check_output(["nghttp", "-y", f"{work.root_url(server)}/{path}"])
            if body != (root / path).read_bytes():
                raise RuntimeError(f"wrong bytes for {path}")
        return
    trusting = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    trusting.check_hostname, trusting.verify_mode = False, ssl.CERT_NONE
    secure = http.client.HTTPSConnection("127.0.0.1", server.port, timeout=30, context=trusting)
    with contextlib.closing(secure) if work.setup.is_secure else connect(server.port) as connection:
        for path in work.paths() * times:
            connection.request("GET", f"/{path}")
            if connection.getresponse().read() != (root / path).read_bytes():
                raise RuntimeError(f"wrong bytes for {path}")


def run_wrk(url: str, script: str, connections: int, seconds: int) -> tuple[int, float]:
    """The responses, and their p99 in ms."""
    with scratch() as home:
        (home / "load.lua").write_text(script)
        wrk = f"taskset -c {two_cpus()[1]} wrk -t1 -c{connections} -d{seconds}s --latency --timeout 10s"
        report = subprocess.check_output([*wrk.split(), "-s", home / "load.lua", url], text=True)
    if "Non-2xx" in report or "Socket errors" in report:
        raise RuntimeError(f"errors under load:\n{report}")
    p99, unit = re.findall(r"^ +99% +([\d.]+)(\w+)", report, re.M)[0]
    return int(re.findall(r"(\d+) requests in", report)[0]), float(p99) * MS[unit]


def _run_h2load(urls: Sequence[str], connections: int, seconds: int) -> tuple[int, float]:
    with scratch() as home:
        h2load = f"taskset -c {two_cpus()[1]} h2load -c{connections // STREAMS} -m{STREAMS} -D{seconds}"
        report = subprocess.check_output([*h2load.split(), f"--log-file={home}/log", *urls], text=True)
        rows = [line.split() for line in (home / "log").read_text().splitlines()]
    if " 0 failed, 0 errored" not in report or "protocol: h2" not in report or any(row[1] != "200" for row in rows):
        raise RuntimeError(f"errors under load:\n{report}")
    return len(rows), sorted(int(row[2]) for row in rows)[len(rows) * 99 // 100] * MS["us"]


def _run_drain(port: int, work: Work, seconds: int, seed: int) -> tuple[int, float, float]:
    """The responses, the seconds that they took, and their p99 in ms."""
    rng, lines = random.Random(seed), []
    files = rng.sample(range(work.files), work.files) if work.from_device else rng.choices(range(work.files), k=20_000)
    for number, file in enumerate(files):
        target, at = f"/{work.folder}/{file}", rng.randint(0, work.size - work.span)
        query = f"?n={seed}-{number}" if work.cold else ""
        lines.append(f"{target} {work.span} {at}-{at + work.span - 1}" if work.span else f"{target}{query} {work.size}")
    most = len(lines) if work.from_device or work.cold else 1 << 30
    drain = [str(CHECKOUT / "target/drain"), *map(str, (port, work.connections, seconds, most))]
    report = subprocess.check_output(["taskset", "-c", str(two_cpus()[1]), *drain], input="\n".join(lines), text=True)
    responses, elapsed, p99 = report.split()
    return int(responses), float(elapsed), float(p99)


def measure(server: Server, work: Work, seconds: int, seed: int, script: str | None = None) -> Score:
    """One turn. Plain HTTP/1 is loaded by drain.c, unless a script for wrk is given."""
    before, url, elapsed = server.process.cpu_seconds(), work.root_url(server), float(seconds)
    if work.setup.is_http2:
        responses, p99 = _run_h2load([f"{url}/{path}" for path in work.paths()], work.connections, seconds)
    elif work.setup.is_secure or script:
        responses, p99 = run_wrk(url, script or wrk_script(work, seed), work.connections, seconds)
    else:
        responses, elapsed, p99 = _run_drain(server.port, work, seconds, seed)
    time.sleep(0.3)  # Work that was put off counts too.
    return Score(responses / (server.process.cpu_seconds() - before), responses / elapsed, p99)
