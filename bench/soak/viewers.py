"""Viewers of films, segments and a live channel, who check every byte that they get."""

import http.client
import random
import re
import threading
import time
from collections.abc import Sequence

from servers import KIB, MIB, connect

from .members import Member
from .origin import LIVE_PLAYLIST, Library
from .record import Record

# Longer than any freeze and stall together.
HANG_SECONDS = 20
READ = 256 * KIB


class Viewer:
    def __init__(self, library: Library, record: Record, rng: random.Random) -> None:
        self.library, self.record, self.rng = library, record, rng
        self.paths = sorted(library.files, key=lambda path: (library.files[path].size % 997, path))

    def watch(self, nodes: Sequence[Member], is_live: bool, over: threading.Event) -> None:
        while not over.wait(self.rng.uniform(0, 0.05)):
            self.visit(self.rng.choice(nodes), self.next_requests(is_live))

    def visit(self, node: Member, requests: Sequence[tuple[str, range | None]]) -> None:
        with connect(node.port, HANG_SECONDS) as link:
            for path, span in requests:
                if not self.view(link, node.name, path, span):
                    break

    def next_requests(self, is_live: bool) -> list[tuple[str, range | None]]:
        if is_live:
            return [(LIVE_PLAYLIST, None), (f"/live/{self.library.newest_live_segment()}.m4s", None)]
        requests: list[tuple[str, range | None]] = []
        for _ in range(3):
            # A rank of n^u, for a uniform u, follows Zipf's law.
            path = self.paths[int(len(self.paths) ** self.rng.random()) - 1]
            size = self.library.files[path].size
            start = self.rng.randrange(size)
            span = range(start, min(size, start + self.rng.randint(1, 2 * MIB)))
            requests.append((path, span if self.rng.random() < 0.4 else None))
        return requests

    def view(self, link: http.client.HTTPConnection, node: str, path: str, span: range | None) -> bool:
        """Tells whether the connection can be reused."""
        began, floor, file = time.monotonic(), self.record.floor(node, path), self.library.files.get(path)
        generation, what = file.generation if file else 0, f"{path} {span or ''} at {node}"
        try:
            link.request("GET", path, headers={"Range": f"bytes={span.start}-{span.stop - 1}"} if span else {})
            response = link.getresponse()
            what += f" ({response.headers['Cache-Status']})"
            if response.status >= 500:
                raise ConnectionError(response.read().decode().strip())
            generation = int(response.headers["Generation"] or -1)
            if generation < floor:
                self.record.violate("purged byte", f"{what} is of generation {generation}, not {floor}")
            return self.read(response, self.library.content(path, generation), span, what)
        except TimeoutError:
            return False
        except (OSError, http.client.HTTPException) as failure:
            # A fault at a peer, at the manager or between them is no reason for a request to fail.
            is_replaced = file is not None and file.generation > generation
            if is_replaced or any(self.record.was_disturbed(subject, began) for subject in (node, "origin", path)):
                self.record.count("requests that failed visibly, with cause")
            else:
                self.record.violate("failure without cause", f"{what}: {failure!r}")
            return False
        finally:
            waited = time.monotonic() - began
            self.record.longest_wait = max(self.record.longest_wait, waited)
            if waited >= HANG_SECONDS:
                self.record.violate("hang", what)

    def read(self, response: http.client.HTTPResponse, content: memoryview, span: range | None, what: str) -> bool:
        stated = re.sub(r"^bytes |/.*", "", response.headers["Content-Range"] or "")
        if (response.status, stated) != ((206, f"{span.start}-{span.stop - 1}") if span else (200, "")):
            self.record.violate("wrong byte", f"{what} has status {response.status} and range {stated!r}")
            return False
        rest, behaviour = content[span.start : span.stop] if span else content, self.rng.random()
        while chunk := response.read(READ):
            if chunk != bytes(rest[: len(chunk)]):
                self.record.violate("wrong byte", f"{what}, {len(rest)} bytes before the end")
                return False
            rest = rest[len(chunk) :]
            self.record.count("bytes verified", len(chunk))
            if behaviour < 0.03 and rest:
                self.record.count("requests that the viewer left")
                return False
            time.sleep(0.05 if behaviour > 0.97 else 0)
        if response.length:
            raise http.client.IncompleteRead(b"", response.length)
        if rest:
            self.record.violate("wrong byte", f"{what} looks complete, but lacks {len(rest)} bytes")
        self.record.count("requests completed")
        return True
