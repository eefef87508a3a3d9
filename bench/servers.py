"""Start and stop servers on loopback, for the benchmarks and the interop tests."""

import argparse
import contextlib
import http.client
import json
import os
import signal
import socket
import subprocess
import tempfile
import time
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

CHECKOUT = Path(__file__).resolve().parent.parent
KIB, MIB = 1 << 10, 1 << 20

_ports_given: set[int] = set()


def free_port() -> int:
    """An unused port. None is given twice, since its server may not have bound it yet."""
    while True:
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            port: int = probe.getsockname()[1]
        if port not in _ports_given:
            _ports_given.add(port)
            return port


def address(port: int) -> str:
    return f"127.0.0.1:{port}"


def url(port: int, path: str = "") -> str:
    return f"http://{address(port)}{path}"


def connect(port: int, seconds: float = 30) -> contextlib.closing[http.client.HTTPConnection]:
    return contextlib.closing(http.client.HTTPConnection("127.0.0.1", port, timeout=seconds))


@dataclass(frozen=True)
class Response:
    status: int
    headers: http.client.HTTPMessage
    body: bytes

    @classmethod
    def read(cls, connection: http.client.HTTPConnection) -> "Response":
        response = connection.getresponse()
        return cls(response.status, response.headers, response.read())


def fetch(port: int, path: str, headers: Mapping[str, str] | None = None) -> Response:
    with connect(port) as connection:
        connection.request("GET", path, headers=headers or {})
        return Response.read(connection)


def get(port: int, path: str, headers: Mapping[str, str] | None = None) -> bytes:
    """The body of a 200 response."""
    response = fetch(port, path, headers)
    if response.status != 200:
        raise AssertionError(f"{response.status} from {url(port, path)}")
    return response.body


def wait_until(holds: Callable[[], object], what: str, seconds: float = 30) -> None:
    deadline = time.monotonic() + seconds
    while not holds():
        if time.monotonic() > deadline:
            raise TimeoutError(f"waited {seconds} s for {what}")
        time.sleep(0.03)


def environment(extra: Mapping[str, str] | None = None) -> dict[str, str]:
    """Our environment, less the caller's own spancast settings and any proxy that would divert loopback traffic."""
    kept = {
        name: value
        for name, value in os.environ.items()
        if not name.startswith("SPANCAST_") and not name.lower().endswith("_proxy")
    }
    return kept | dict(extra or {})


def some_of(choices: Collection[str]) -> Callable[[str], list[str]]:
    def parse(text: str) -> list[str]:
        names = text.split(",")
        if not set(names) <= set(choices):
            raise argparse.ArgumentTypeError(f"choose from {','.join(choices)}")
        return names

    return parse


def unwind_on_sigterm() -> None:
    """Treat SIGTERM as Ctrl-C. Servers run in sessions of their own, so only unwinding stops them."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)


@contextlib.contextmanager
def scratch() -> Iterator[Path]:
    with tempfile.TemporaryDirectory(prefix="spancast-") as name:
        home = Path(name)
        home.chmod(0o755)  # nginx and Traffic Server drop root.
        yield home


@dataclass(frozen=True)
class Process:
    """A program and everything it forks."""

    leader: subprocess.Popen[bytes]
    stdout: Path
    stderr: Path

    def pids(self) -> list[int]:
        session = []
        for entry in Path("/proc").glob("[0-9]*"):
            with contextlib.suppress(OSError):
                if os.getsid(int(entry.name)) == self.leader.pid:
                    session.append(int(entry.name))
        return session

    def cpu_seconds(self) -> float:
        ticks = 0
        for pid in self.pids():
            with contextlib.suppress(OSError):
                fields = Path(f"/proc/{pid}/stat").read_text().rsplit(")", 1)[1].split()
                ticks += int(fields[11]) + int(fields[12])  # utime and stime in proc(5)
        return ticks / os.sysconf("SC_CLK_TCK")

    def resident(self) -> int:
        """The resident size of the session's leader, in bytes."""
        return int(Path(f"/proc/{self.leader.pid}/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")

    def wait_until(self, holds: Callable[[], object], what: str) -> None:
        """Wait for a condition, but not past the program's death."""

        def holds_while_alive() -> object:
            if self.leader.poll() is not None:
                raise ChildProcessError(f"exit status {self.leader.returncode} while waiting for {what}")
            return holds()

        wait_until(holds_while_alive, what)

    def kill(self) -> None:
        # Varnish's worker leaves the process group, but not the session.
        for pid in self.pids():
            with contextlib.suppress(ProcessLookupError):
                os.kill(pid, signal.SIGKILL)
        self.leader.wait()


@dataclass(frozen=True)
class Server:
    port: int
    process: Process


@contextlib.contextmanager
def started(command: Sequence[str], cpu: int | None = None, env: Mapping[str, str] | None = None) -> Iterator[Process]:
    """Run a program, in an empty folder, for the length of the block. A failure carries the end of its output."""
    pin = [] if cpu is None else ["taskset", "-c", str(cpu)]
    with scratch() as home:
        stdout, stderr, folder = home / "stdout", home / "stderr", home / "cwd"
        folder.mkdir()
        with stdout.open("wb") as out, stderr.open("wb") as err:
            leader = subprocess.Popen(
                [*pin, *command],
                stdin=subprocess.DEVNULL,
                stdout=out,
                stderr=err,
                cwd=folder,
                env=environment(env),
                start_new_session=True,
            )
        process = Process(leader, stdout, stderr)
        try:
            yield process
        except Exception as failure:
            if output := "".join(log.read_text(errors="replace")[-2000:] for log in (stdout, stderr)):
                failure.add_note(f"--- {' '.join(command)}\n{output.rstrip()}")
            raise
        finally:
            process.kill()


@contextlib.contextmanager
def serving(
    command: Sequence[str], port: int, cpu: int | None = None, env: Mapping[str, str] | None = None
) -> Iterator[Server]:
    """Like `started`, but the block begins once the port accepts connections."""

    def accepts() -> bool:
        with socket.socket() as probe:
            probe.settimeout(1)
            return probe.connect_ex(("127.0.0.1", port)) == 0

    with started(command, cpu, env) as process:
        process.wait_until(accepts, f"{command[0]} to listen on port {port}")
        yield Server(port, process)


def spancast_binary() -> str:
    path = Path(os.environ.get("SPANCAST") or CHECKOUT / "target/release/spancast").resolve()
    if not path.is_file():
        raise FileNotFoundError(f"no binary at {path}: run `cargo build --release`, or set SPANCAST")
    return str(path)


def node_command(origin: int, port: int, admin: int, *flags: str) -> list[str]:
    listeners = ["--listen", address(port), "--admin-listen", address(admin)]
    return [spancast_binary(), "serve", "--origin", url(origin), *listeners, *flags]


def manager_command(port: int, *flags: str) -> list[str]:
    return [spancast_binary(), "manager", "--listen", address(port), *flags]


def has_joined(manager: int, names: Collection[str], headers: Mapping[str, str] | None = None) -> bool:
    """Whether a manager leads, one tree spans the nodes, and each has acknowledged it."""
    response = fetch(manager, "/v1/topology", headers)
    if response.status == 503:
        return False
    view = json.loads(response.body)
    epochs = {member["name"]: member["epoch"] for member in view["nodes"]}
    return epochs == dict.fromkeys(names, view["epoch"]) and len(view["tree"]) == len(names) - 1


def nginx_command(home: Path, http_block: str) -> list[str]:
    """One nginx worker that keeps all its files under `home`."""
    kinds = ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    temp_paths = " ".join(f"{kind}_temp_path {home}/{kind};" for kind in kinds)
    config = home / "nginx.conf"
    config.write_text(f"""
        daemon off; worker_processes 1; pid {home}/pid; error_log stderr; worker_rlimit_nofile 16384;
        events {{ worker_connections 12000; }}
        http {{
            access_log off; sendfile on; keepalive_requests 10000000; open_file_cache max=4000;
            {temp_paths}
            {http_block}
        }}""")
    return ["nginx", "-e", "stderr", "-c", str(config)]


@contextlib.contextmanager
def static_origin(root: Path, directives: str = "", cpu: int | None = None) -> Iterator[Server]:
    """nginx serving the files under `root`, each fresh for an hour. `directives` go in its `server` block."""
    port = free_port()
    site = f"""
        log_format sent '$status $body_bytes_sent $request_method $request_uri $http_range';
        log_format tick '';
        server {{ listen {address(port)}; root {root}; add_header Cache-Control max-age=3600; {directives} }}"""
    with scratch() as home, serving(nginx_command(home, site), port, cpu) as server:
        yield server


@dataclass(frozen=True)
class LoggedOrigin:
    port: int
    access_log: Path

    def requests(self) -> list[str]:
        """The access log, once nothing is in flight. A line is status, body bytes, method, target and range."""
        # nginx logs a request as it ends, and has one worker: when only this request is open, the log is complete.
        wait_until(lambda: b"Reading: 0 Writing: 1 " in get(self.port, "/status"), "the origin's requests to end")
        return self.access_log.read_text().splitlines()


@contextlib.contextmanager
def logged_origin(root: Path) -> Iterator[LoggedOrigin]:
    with scratch() as home:
        access_log = home / "access.log"
        logging = f"access_log {access_log} sent; location = /status {{ stub_status; access_log off; }}"
        with static_origin(root, logging) as server:
            yield LoggedOrigin(server.port, access_log)
