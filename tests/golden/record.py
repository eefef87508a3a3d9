"""Records golden samples from a spancast binary: python3 tests/golden/record.py BINARY FOLDER

It needs `etcd`, `faketime` and `zstd` on the path. Every server listens on loopback.
"""

import base64
import contextlib
import http.client
import json
import re
import shutil
import socket
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import Any

# The secrets of tests/e2e/harness.
ENVIRONMENT = {"SPANCAST_CLUSTER_SECRET": "a-cluster-secret", "SPANCAST_ADMIN_TOKEN": "an-admin-token"}
BEARER = {"Authorization": "Bearer an-admin-token"}
SIGNING_KEY = "a-released-signing-key"

SLICE = 4096
FILE_SIZE = 10_000
SEGMENTS = 12
LONG_LIFETIME = "max-age=2000000000"
NODES = ["node-a", "node-b", "node-c"]
NODE_FLAGS = "--threads 1 --slice-size 4KiB --query-deadline-min 5s --query-deadline-max 5s --peer-timeout 3s"
BUDGET_FLAGS = "--slot 200ms --budget 0.02 --price 1024"
PURGES: list[dict[str, Any]] = [
    {"url": "/purged-by-url"},
    {"prefix": "/purged-by-prefix/"},
    {"tag": "purged-by-tag"},
    {"url": "/purged-softly", "soft": True},
]
# Labels whose values depend on the deployment.
OPEN_LABELS = {"le", "name", "origin", "peer", "route", "version"}
# A value for each placeholder in the servers' help, for the flags that have no list of choices.
EXAMPLE_VALUES = {
    "ADDR": "127.0.0.1:1",
    "ALPHA": "0.5",
    "BOOL": "true",
    "CIDR": "10.0.0.0/8",
    "CIDR=NODES": "10.0.0.0/8=a",
    "FIELD": "X-Example: 1",  # Release 0.1.0's name for HEADER.
    "HEADER": "X-Example: 1",
    "MONEY": "2",
    "N": "2",
    "NODE=MONEY": "a=2",
    "ORIGIN": "https://tv.example",
    "PATH": "/example",
    "TIME": "2s",
    "URL": "http://127.0.0.1:1",
    "V": "2",
}
SIZES = {"slice_size": "1MiB"}
ROUTE_CONFIG = """[[route]]
host = "tv.example"
prefix = "/films/"
strip_prefix = true
name = "films"
origin = "http://127.0.0.1:1"
"""


def content(label: str, size: int) -> bytes:
    """A body that depends on its label and offset, and compresses well."""
    return "".join(f"{label} {line}\n" for line in range(size)).encode()[:size]


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return int(probe.getsockname()[1])


def url(port: int) -> str:
    return f"http://127.0.0.1:{port}"


def send(port: int, request: str, body: object = None, headers: dict[str, str] | None = None) -> tuple[int, bytes]:
    method, target = request.split()
    with contextlib.closing(http.client.HTTPConnection("127.0.0.1", port, timeout=20)) as connection:
        text = None if body is None else json.dumps(body)
        connection.request(method, target, text, {"Host": "viewer.test"} | (headers or {}))
        response = connection.getresponse()
        return response.status, response.read()


def get(port: int, target: str, headers: dict[str, str] | None = None) -> bytes:
    status, body = send(port, f"GET {target}", None, headers)
    assert status in (200, 206), (target, status, body)
    return body


def purge(port: int, body: dict[str, Any]) -> None:
    status, response = send(port, "POST /v1/purge", body, BEARER)
    assert status in (200, 202), response


def wait_until(what: str, holds: Callable[[], object]) -> None:
    deadline = time.monotonic() + 30
    while time.monotonic() < deadline:
        with contextlib.suppress(OSError):
            if holds():
                return
        time.sleep(0.05)
    raise TimeoutError(what)


class Server(ThreadingHTTPServer):
    """An HTTP server on loopback that ignores clients who hang up."""

    def handle_error(self, request: Any, client_address: Any) -> None:
        if not isinstance(sys.exception(), OSError | http.client.HTTPException):
            super().handle_error(request, client_address)


class Handler(BaseHTTPRequestHandler):
    """What the origin and the relays share."""

    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def log_message(self, format: str, *args: Any) -> None:
        pass

    def write_head(self, status: int, headers: dict[str, str]) -> None:
        self.send_response_only(status)
        for name, value in headers.items():
            self.send_header(name, value)
        self.end_headers()

    def write_chunk(self, chunk: bytes) -> None:
        self.wfile.write(b"%x\r\n%s\r\n" % (len(chunk), chunk))


class Origin(Handler):
    """The origin. Words in a path choose how it responds."""

    def do_GET(self) -> None:
        path = self.path
        body = content(path, FILE_SIZE)
        headers = {"Cache-Control": f"{LONG_LIFETIME}, stale-while-revalidate=5, stale-if-error=9", "ETag": '"1"'}
        time.sleep(1 if "slow" in path else 0.02)
        if "no-validator" in path:
            del headers["ETag"]
        if "brief" in path:
            headers["Cache-Control"] = "s-maxage=1, must-revalidate"
        if "gzip" in path:
            headers["Content-Encoding"] = "gzip"
        if "dated" in path:
            del headers["ETag"]
            headers["Last-Modified"] = "Sat, 01 Jan 2000 00:00:00 GMT"
        if "varied" in path:
            headers["Vary"] = "X-Kind"
            body = content(f"{path} {self.headers['X-Kind']}", FILE_SIZE)
        if "by-tag" in path:
            headers["Surrogate-Key"] = "purged-by-tag"
        if "empty" in path:
            body = b""
        if "segment" in path:
            body = body[:SLICE]
        if "film" in path:
            body = content(path, SEGMENTS * SLICE)
        if path.endswith(".m3u8"):
            entries = "".join(f"#EXTINF:4,\nsegment-{number}\n" for number in range(SEGMENTS))
            body = f"#EXTM3U\n#EXT-X-TARGETDURATION:4\n{entries}#EXT-X-ENDLIST\n".encode()
        if "growing" in path:
            self.write_head(200, headers | {"Transfer-Encoding": "chunked"})
            self.write_chunk(body[:100])
            time.sleep(3)
            self.write_chunk(body[100:200])
            self.write_chunk(b"")
            return
        status = 200
        if wanted := re.fullmatch(r"bytes=(\d+)-(\d*)", self.headers.get("Range", "")):
            first = int(wanted[1])
            last = min(int(wanted[2] or len(body)), len(body) - 1)
            if first <= last:
                status = 206
                headers["Content-Range"] = f"bytes {first}-{last}/{len(body)}"
                body = body[first : last + 1]
        self.write_head(status, headers | {"Content-Length": str(len(body))})
        self.wfile.write(body)


def own_headers(headers: Any) -> dict[str, str]:
    return {name: value for name, value in headers.items() if name.startswith("spancast-")}


def relay_to(name: str, port: int, exchanges: list[dict[str, Any]]) -> type[Handler]:
    class Relay(Handler):
        """Passes requests to one process, and logs them with their responses."""

        def do_POST(self) -> None:
            request = self.rfile.read(int(self.headers["Content-Length"]))
            with contextlib.closing(http.client.HTTPConnection("127.0.0.1", port, timeout=20)) as connection:
                connection.request("POST", self.path, request, own_headers(self.headers))
                response = connection.getresponse()
                self.write_head(response.status, own_headers(response.headers) | {"Transfer-Encoding": "chunked"})
                body = b""
                while chunk := response.read1():
                    body += chunk
                    self.write_chunk(chunk)
            exchange = {
                "to": name,
                "route": self.path,
                "request_headers": own_headers(self.headers),
                "request": request.decode(),
                "status": response.status,
                "response_headers": own_headers(response.headers),
            }
            if self.path == "/peer/fetch" and response.status == 200:
                exchange["frames"] = base64.b64encode(body).decode()
            else:
                exchange["response"] = body.decode()
            exchanges.append(exchange)
            self.write_chunk(b"")

    return Relay


def features(value: Any, path: str) -> Iterator[str]:
    """The fields, types and enum words in a JSON value."""
    if isinstance(value, dict):
        for name, inner in value.items():
            yield from features(inner, f"{path}.{'node' if name in NODES else name}")
    elif isinstance(value, list):
        for inner in value:
            yield from features(inner, f"{path}[]")
    elif isinstance(value, bool) or (isinstance(value, str) and re.fullmatch("[a-z_]+", value)):
        yield f"{path}={value}"
    else:
        yield f"{path}:{type(value).__name__}"


def features_of_exchange(exchange: dict[str, Any]) -> set[str]:
    if exchange["status"] != 200:
        return {f"status {exchange['status']}"}
    route = exchange["route"]
    request = json.loads(exchange["request"])
    found = set(features(request, f"{route} request"))
    if route == "/peer/fetch" and request["want"]["key"] in (" /gzip", " /dated"):
        found.add(f"version of {request['want']['key']}")
    if "response" in exchange:
        return found | set(features(json.loads(exchange["response"]), f"{route} response"))
    frames = base64.b64decode(exchange["frames"])
    while frames:
        end = 5 + int.from_bytes(frames[1:5])
        found.add(f"frame {frames[0]}")
        if frames.startswith(b"H"):
            found |= set(features(json.loads(frames[5:end].split(b"\n")[1]), "head frame"))
        frames = frames[end:]
    return found


@dataclass
class Process:
    """A running node or manager. A manager's admin port is its only one."""

    child: subprocess.Popen[bytes]
    port: int
    admin: int
    relay: int

    def stop(self) -> None:
        self.child.terminate()
        self.child.wait(30)

    def topology(self) -> Any:
        return json.loads(get(self.admin, "/v1/topology", BEARER))

    def metrics(self) -> str:
        return get(self.admin, "/metrics").decode()

    def wait_for_tree(self, count: int) -> None:
        def is_formed() -> bool:
            topology = self.topology()
            nodes = topology["nodes"]
            is_current = all(node["epoch"] == topology["epoch"] and len(node["links"]) == count - 1 for node in nodes)
            return len(nodes) == count and len(topology["tree"]) == count - 1 and is_current

        wait_until("a tree", is_formed)


class Recorder:
    """One scenario: its servers, its scratch folder, and the messages that its relays have seen."""

    def __init__(self, binary: Path, output: Path, stack: contextlib.ExitStack) -> None:
        self.binary = binary
        self.output = output
        self.stack = stack
        self.home = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        self.exchanges: list[dict[str, Any]] = []
        self.origin = self.serve(Origin)

    def write(self, name: str, text: str) -> None:
        path = self.output / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)

    def write_lines(self, name: str, lines: list[str]) -> None:
        self.write(name, "".join(f"{line}\n" for line in lines))

    def write_json(self, name: str, value: object) -> None:
        self.write(name, json.dumps(value, indent=1) + "\n")

    def serve(self, handler: type[Handler]) -> int:
        server = self.stack.enter_context(Server(("127.0.0.1", 0), handler))
        threading.Thread(target=server.serve_forever, args=(0.05,), daemon=True).start()
        self.stack.callback(server.shutdown)
        return server.server_port

    def run(self, arguments: str) -> str:
        command = [str(self.binary), *arguments.split()]
        return subprocess.check_output(command, cwd=self.home, env=ENVIRONMENT, text=True)

    def spawn(self, program: str, arguments: str) -> subprocess.Popen[bytes]:
        child = subprocess.Popen([program, *arguments.split()], cwd=self.home, env=ENVIRONMENT)
        self.stack.callback(child.wait)
        self.stack.callback(child.kill)
        return child

    def manager(self, flags: str = "") -> Process:
        port = free_port()
        relay = self.serve(relay_to("manager", port, self.exchanges))
        child = self.spawn(
            str(self.binary), f"manager --listen {port} --advertise {url(relay)} --log-level error {flags}"
        )
        wait_until("the manager", lambda: send(port, "GET /v1/topology", None, BEARER)[0] == 200)
        return Process(child, port, port, relay)

    def node(self, name: str, manager: Process | None, flags: str = "") -> Process:
        port = free_port()
        admin = free_port()
        peer_port = free_port()
        relay = self.serve(relay_to(name, peer_port, self.exchanges))
        if manager:
            flags += f" --manager {url(manager.relay)} --peer-listen {peer_port} --peer-advertise 127.0.0.1:{relay}"
        flags += f" --name {name} --origin {url(self.origin)} --listen {port} --admin-listen {admin} {NODE_FLAGS}"
        child = self.spawn(str(self.binary), f"serve --log-level error {flags}")
        wait_until(name, lambda: get(admin, "/metrics"))
        return Process(child, port, admin, relay)

    def cluster(self, manager: Process, flags: list[str]) -> list[Process]:
        nodes = [self.node(name, manager, own) for name, own in zip(NODES, flags, strict=False)]
        manager.wait_for_tree(len(nodes))
        return nodes

    def requests(self, route: str) -> list[tuple[str, Any]]:
        """The recipient and body of each request on a route so far."""
        return [(seen["to"], json.loads(seen["request"])) for seen in list(self.exchanges) if seen["route"] == route]


def spend_money(recorder: Recorder, manager: Process) -> None:
    [node] = recorder.cluster(manager, ["--placement budget"])

    def has_spent() -> bool:
        for number in range(4):
            get(node.port, f"/pinned-{number}")
        budget = manager.topology()["budget"]
        return bool(budget and budget["slots"] >= 15 and budget["mean_spend"] > 0)

    wait_until("some spend", has_spent)
    node.stop()


def record_folders(recorder: Recorder) -> None:
    manager = recorder.manager(f"--state state {BUDGET_FLAGS}")
    spend_money(recorder, manager)
    [node] = recorder.cluster(manager, ["--disk cache --disk-size 64MiB"])
    kept = ["/with-etag", "/no-validator", "/empty", "/purged-while-away"]
    for path in [*kept, "/purged-by-url", "/purged-by-prefix/a", "/purged-by-tag", "/purged-softly"]:
        get(node.port, path)
    for kind in "12":
        get(node.port, "/varied", {"X-Kind": kind})
    time.sleep(1)
    for body in PURGES:
        purge(manager.port, body)
    node.stop()
    purge(manager.port, {"url": "/purged-while-away"})
    manager.stop()

    slices = recorder.home / "cache/slices"
    text = slices.read_bytes().decode("latin-1")
    starts = [found.start() for found in re.finditer(r'\{"key":', text)]
    records = [text[start : json.JSONDecoder().raw_decode(text, start)[1]] for start in starts]
    recorder.write_lines("cache-records.jsonl", records)
    subprocess.run(["zstd", "--quiet", "-12", "--rm", slices], check=True)
    for folder in ("cache", "state"):
        shutil.copytree(recorder.home / folder, recorder.output / folder)


def record_etcd(recorder: Recorder) -> None:
    port = free_port()
    peers = url(free_port())
    flags = f"--name only --data-dir etcd --initial-cluster only={peers} --logger zap --log-level error"
    flags += f" --listen-client-urls {url(port)} --advertise-client-urls {url(port)}"
    flags += f" --listen-peer-urls {peers} --initial-advertise-peer-urls {peers}"
    recorder.spawn(shutil.which("etcd") or "etcd", flags)
    leader = recorder.manager(f"--etcd {url(port)} {BUDGET_FLAGS}")
    follower = recorder.manager(f"--etcd {url(port)} {BUDGET_FLAGS}")
    spend_money(recorder, leader)
    for body in PURGES:
        purge(follower.port, body)
    everything = base64.b64encode(b"\0").decode()
    _, listing = send(port, "POST /v3/kv/range", {"key": everything, "range_end": everything})
    pairs = json.loads(listing)["kvs"]
    stored = {base64.b64decode(pair["key"]).decode(): base64.b64decode(pair["value"]).decode() for pair in pairs}
    recorder.write_json("etcd.json", stored)


def record_edge(recorder: Recorder) -> None:
    manager = recorder.manager()
    a, b, c = recorder.cluster(manager, ["", "", "--query flood"])

    def summaries() -> list[str]:
        sent = [request["summary"] for _, request in recorder.requests("/peer/summary")]
        return [summary for summary in sent if any(base64.b64decode(summary))]

    get(a.port, "/first")
    wait_until("a summary of one key", summaries)
    summary = {"target": "/first", "bits": summaries()[0]}
    for number in range(16):
        get(c.port, f"/arbitrated-{number}")
    messages = [(to, request["message"]) for to, request in recorder.requests("/peer/search")]
    coordinators = {message["petition"][1]["key"]: to for to, message in messages if "petition" in message}
    recorder.write_json(
        "wire/hashes.json", {"summary": summary, "nodes": NODES, "arbiters": list(coordinators.items())}
    )

    for path in ("/no-validator", "/varied", "/ranges", "/brief", "/gzip", "/dated"):
        get(a.port, path, {"X-Kind": "1"})
        get(c.port, path, {"X-Kind": "1", "Range": "bytes=0-9"})
    get(c.port, "/ranges", {"Range": "bytes=9000-"})
    get(b.port, "/no-validator")
    get(a.port, "/partial", {"Range": "bytes=0-9"})
    get(c.port, "/partial")
    get(c.port, "/first", {"Cache-Control": "max-age=60"})
    time.sleep(1.1)
    get(a.port, "/brief")
    get(c.port, "/brief")
    with ThreadPoolExecutor(9) as pool:
        pending = [pool.submit(get, a.port, "/growing")]
        pending += [pool.submit(get, node.port, f"/slow-{number}") for node in (a, b, c) for number in range(2)]
        time.sleep(0.5)
        get(c.port, "/growing")
        for request in pending:
            request.result()
    for body in PURGES:
        purge(a.admin, body)
    send(manager.port, "POST /v1/prefetch", {"url": "/title/index.m3u8", "node": NODES[1]}, BEARER)
    send(manager.port, "POST /v1/prefetch", {"url": "/film", "from": SLICE, "node": NODES[1]}, BEARER)

    with socket.socket(type=socket.SOCK_DGRAM) as receiver:
        receiver.bind(("127.0.0.1", a.relay))
        receiver.settimeout(30)
        recorder.write("wire/hop-datagram", receiver.recv(1024).decode())
    c.stop()

    # Phase changes are reported at once, but the relay may still be logging the last.
    time.sleep(0.2)


def record_placements(recorder: Recorder) -> None:
    for placement in ("group", "chain"):
        earlier = len(recorder.requests("/peer/notice"))
        manager = recorder.manager()
        nodes = recorder.cluster(manager, [f"--placement {placement} --block-slices 2"] * 3)
        for node in nodes:
            get(node.port, f"/warm-{node.port}")
        time.sleep(2.5)
        for node in [*nodes, *nodes]:
            get(node.port, "/film")
            get(node.port, "/title/index.m3u8")
            time.sleep(0.2)
            for number in range(SEGMENTS):
                get(node.port, f"/title/segment-{number}")
            get(node.port, "/brief")
            time.sleep(0.6)
        for process in [*nodes, manager]:
            process.child.kill()
        if placement == "chain":
            notices = [notice for _, notice in recorder.requests("/peer/notice")[earlier:]]
            titles = {block["title"] for notice in notices for (_, block), _ in notice["statements"]}
            recorder.write_json("wire/chain-titles.json", sorted(titles))


def list_metrics(scrape: str) -> set[str]:
    """A line for each series: its family's name and type, and its labels."""
    found = set()
    family = ""
    for line in scrape.splitlines():
        if line.startswith("# TYPE "):
            family = line.removeprefix("# TYPE ")
        elif not line.startswith("#"):
            labels = re.findall(r'(\w+)="([^"]*)"', line)
            words = [f"{name}=" if name in OPEN_LABELS else f'{name}="{value}"' for name, value in labels]
            found.add(" ".join([family, *(word for word in words if word != "le=")]))
    return found


def record_api(recorder: Recorder) -> None:
    """The cluster is the one that tests/e2e/released/api.rs starts."""
    manager = recorder.manager(f"--theta 2 {BUDGET_FLAGS}")
    flags = ["--placement group --disk cache --disk-size 64MiB", "--placement group", "--placement budget"]
    nodes = recorder.cluster(manager, flags)
    for node in nodes:
        get(node.port, "/film")
        time.sleep(0.5)

    def is_complete() -> bool:
        get(nodes[2].port, "/film")
        topology = manager.topology()
        return bool(topology["groups"] and topology["budget"]) and "budget_pinned_bytes{" in nodes[2].metrics()

    wait_until("a group and a budget", is_complete)
    manager.wait_for_tree(3)
    servers = {"node": nodes[0], "manager": manager}
    calls: list[tuple[str, str, object]] = [
        ("node", "GET /v1/status", None),
        ("node", "POST /v1/prefetch", {"url": "/title/index.m3u8", "from": 0}),
        ("manager", "GET /v1/topology", None),
        ("manager", "GET /v1/nodes?path=/film", None),
        ("manager", "POST /v1/rtt", {"rtt_ms": {NODES[0]: 1.5}}),
        ("manager", "POST /v1/prefetch", {"url": "/title/index.m3u8", "node": NODES[0]}),
        *((server, "POST /v1/purge", body) for server in servers for body in [*PURGES, {}]),
    ]
    samples = []
    for server, request, body in calls:
        status, response = send(servers[server].admin, request, body, BEARER)
        parsed = json.loads(response or "null")
        samples.append({"server": server, "request": request, "body": body, "status": status, "response": parsed})
    recorder.write_json("api.json", samples)
    recorder.write_lines("metrics-node.txt", sorted(list_metrics("".join(node.metrics() for node in nodes))))
    recorder.write_lines("metrics-manager.txt", sorted(list_metrics(manager.metrics())))


def record_access_log(recorder: Recorder) -> None:
    node = recorder.node(NODES[0], None, "--access-log access.jsonl --access-log-format json")
    headers = {"Referer": "https://tv.example/", "User-Agent": "player"}
    get(node.port, "/a", headers)
    get(node.port, "/a", headers)
    get(node.port, "/a", headers | {"Range": "bytes=0-9"})
    get(node.port, "/b", headers)
    node.stop()
    recorder.write("access.jsonl", (recorder.home / "access.jsonl").read_text())


def record_signed_urls(recorder: Recorder) -> None:
    forms = ["/a.ts", "/b%20c.ts?v=1", "/title/index.m3u8", "/title/hd/1.ts --prefix /title", "/d.ts --prefix /"]
    # `sign` allows ten years at most, so its clock is set ahead.
    command = [shutil.which("faketime") or "faketime", "2200-01-01", str(recorder.binary), "sign"]
    environment = {"SPANCAST_SIGNING_KEY": SIGNING_KEY}
    urls = [subprocess.check_output(command + form.split(), env=environment, text=True) for form in forms]
    recorder.write("signed-urls.txt", "".join(urls))


def choices_in(help_text: str) -> list[str]:
    if listed := re.search(r"\[possible\s+values:\s+([^]]*)]", help_text):
        return re.findall(r"[-\w]+", listed[1])
    return re.findall(r"^ +- ([-\w]+)(?::|$)", help_text, re.M)


def record_commands(recorder: Recorder) -> None:
    lines = []
    pending = [""]
    while pending:
        command = pending.pop(0)
        text = recorder.run(f"{command} --help")
        if listing := re.search(r"^Commands:\n(.*?)\n\n", text, re.S | re.M):
            names = re.findall(r"^  (\S+)", listing[1], re.M)
            pending += [f"{command} {name}".strip() for name in names if name != "help"]
        config = []
        usage, *entries = re.split(r"^(?=  -\w, --| {6}--)", text, flags=re.M)
        if choices := choices_in(usage):
            lines.append(f"{command}: {' '.join(choices)}")
        for entry in entries:
            flags = re.findall(r"-[-\w]+", entry)[: 2 if entry.startswith("  -") else 1]
            variables = re.findall(r"\[env:\s+(\w+)", entry)
            choices = choices_in(entry)
            lines.append(f"{command}: {' '.join([*reversed(flags), *variables, *choices])}")
            key = flags[-1].removeprefix("--").replace("-", "_")
            if key not in ("config", "help") and (placeholder := re.search(r"<(\S+)>", entry)):
                size = SIZES.get(key, "1GiB") if placeholder[1] == "SIZE" else "example"
                config.append(f'{key} = "{choices[0] if choices else EXAMPLE_VALUES.get(placeholder[1], size)}"')
        if command in ("serve", "manager"):
            recorder.write_lines(f"config/{command}.toml", config)
            recorder.run(f"{command} --config {recorder.output}/config/{command}.toml --help")
    recorder.write_lines("flags.txt", lines)
    recorder.write("config/route.toml", ROUTE_CONFIG)
    recorder.run(f"check --config {recorder.output}/config/route.toml")


def main() -> None:
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    binary = Path(sys.argv[1]).resolve()
    output = Path(sys.argv[2]).resolve()
    output.mkdir()
    exchanges = []
    for scenario in (
        record_commands,
        record_signed_urls,
        record_access_log,
        record_edge,
        record_placements,
        record_folders,
        record_etcd,
        record_api,
    ):
        print(scenario.__name__, flush=True)
        with contextlib.ExitStack() as stack:
            recorder = Recorder(binary, output, stack)
            scenario(recorder)
            exchanges += recorder.exchanges

    # Of thousands of exchanges, keep those that show something new, and prefer short bodies.
    seen: set[str] = set()
    kept = []
    for exchange in sorted(exchanges, key=lambda exchange: len(exchange.get("frames", ""))):
        shown = features_of_exchange(exchange)
        if not shown <= seen:
            seen |= shown
            kept.append(exchange)
    kept.sort(key=lambda exchange: exchange["route"])
    recorder.write_lines("wire/exchanges.jsonl", [json.dumps(exchange) for exchange in kept])


if __name__ == "__main__":
    main()
