"""An origin whose every byte can be derived from a path and a generation, and which fails on command."""

import contextlib
import random
import re
import threading
import time
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from servers import KIB, MIB

SHOWS, FILMS_A_SHOW, SEGMENTS_A_SHOW = 12, 2, 25
LARGEST = 8 * MIB
# A live segment takes a second to appear, in this many chunks.
LIVE_SIZE, LIVE_CHUNKS = 600 * KIB, 10
LIVE_PLAYLIST = "/live/index.m3u8"
FAILURE_MODES = ("refuses", "hangs up", "cuts bodies", "stalls")
STALL_SECONDS = 2

_POOL = random.Random(0).randbytes(2 * LARGEST)


@dataclass
class File:
    size: int
    show: int
    max_age: int
    has_validator: bool
    generation: int = 0

    def is_lasting_segment(self) -> bool:
        """Whether it is quick to fetch, and only a purge gets it out of a cache."""
        return self.size < MIB and self.max_age >= 3600


class Library:
    def __init__(self, rng: random.Random) -> None:
        self.began = time.monotonic()
        self.failure_mode: str | None = None
        self.files: dict[str, File] = {}
        for show in range(SHOWS):
            sizes = {f"{number}.mp4": rng.randrange(2 * MIB, LARGEST) for number in range(FILMS_A_SHOW)}
            sizes |= {f"{number}.ts": rng.randrange(KIB, 900 * KIB) for number in range(SEGMENTS_A_SHOW)}
            for name, size in sizes.items():
                self.files[f"/{show}/{name}"] = File(size, show, rng.choice((3, 3600, 3600)), rng.random() > 0.1)

    def newest_live_segment(self) -> int:
        return int(time.monotonic() - self.began)

    def content(self, path: str, generation: int) -> memoryview:
        """The live playlist's generation is its newest segment."""
        if path == LIVE_PLAYLIST:
            segments = "".join(f"#EXTINF:1,\n{number}.m4s\n" for number in range(generation - 2, generation + 1))
            return memoryview(f"#EXTM3U\n#EXT-X-TARGETDURATION:1\n{segments}".encode())
        start = zlib.crc32(f"{path} {generation}".encode()) % LARGEST
        return memoryview(_POOL)[start : start + (self.files[path].size if path in self.files else LIVE_SIZE)]


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True
    library: Library

    def log_message(self, format: str, *args: object) -> None:
        """Quiet."""

    def handle(self) -> None:
        with contextlib.suppress(ConnectionError):
            super().handle()

    def begin(self, status: int, headers: dict[str, object]) -> None:
        self.send_response(status)
        for name, value in headers.items():
            self.send_header(name, str(value))
        self.end_headers()

    def do_GET(self) -> None:
        failure_mode = self.library.failure_mode
        if failure_mode == "hangs up":
            self.close_connection = True
        elif failure_mode == "refuses":
            self.begin(503, {"Content-Length": 0})
        elif self.path == LIVE_PLAYLIST:
            newest = self.library.newest_live_segment()
            body = self.library.content(self.path, newest)
            self.begin(200, {"Cache-Control": "max-age=1", "Generation": newest, "Content-Length": len(body)})
            self.wfile.write(body)
        elif self.path in self.library.files:
            self.send_file(self.library.files[self.path], failure_mode)
        else:
            self.send_live_segment(int(self.path.removeprefix("/live/").removesuffix(".m4s")), failure_mode)

    def send_file(self, file: File, failure_mode: str | None) -> None:
        generation = file.generation
        body, status, etag = self.library.content(self.path, generation), 200, f'"{generation}"'
        headers: dict[str, object] = {
            "Cache-Control": f"max-age={file.max_age}",
            "Generation": generation,
            "Surrogate-Key": f"show-{file.show}",
        }
        if file.has_validator:
            headers["ETag"] = etag
            if self.headers["If-None-Match"] == etag:
                return self.begin(304, headers)
        asked = re.fullmatch(r"bytes=(\d+)-(\d+)", self.headers["Range"] or "")
        if asked and self.headers["If-Range"] in (None, etag):
            start, end = int(asked[1]), min(int(asked[2]) + 1, file.size)
            body, status, headers["Content-Range"] = body[start:end], 206, f"bytes {start}-{end - 1}/{file.size}"
        self.begin(status, headers | {"Content-Length": len(body)})
        self.wfile.write(body[: len(body) // 2])
        if failure_mode == "cuts bodies":
            self.close_connection = True
            return None
        time.sleep(STALL_SECONDS if failure_mode == "stalls" else 0)
        self.wfile.write(body[len(body) // 2 :])
        return None

    def send_live_segment(self, number: int, failure_mode: str | None) -> None:
        headers = {"Cache-Control": "max-age=60", "Generation": 0, "ETag": '"0"', "Transfer-Encoding": "chunked"}
        self.begin(200, headers)
        body, size = self.library.content(self.path, 0), LIVE_SIZE // LIVE_CHUNKS
        for chunk in range(LIVE_CHUNKS):
            time.sleep(max(0, self.library.began + number + chunk / LIVE_CHUNKS - time.monotonic()))
            self.wfile.write(b"%x\r\n%b\r\n" % (size, bytes(body[chunk * size : (chunk + 1) * size])))
            if failure_mode == "cuts bodies":
                self.close_connection = True
                return
        self.wfile.write(b"0\r\n\r\n")


class _Server(ThreadingHTTPServer):
    request_queue_size = 512


@contextlib.contextmanager
def serving_library(library: Library) -> Iterator[int]:
    """Gives the port."""
    with _Server(("127.0.0.1", 0), type("Handler", (_Handler,), {"library": library})) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield server.server_port
        finally:
            server.shutdown()
