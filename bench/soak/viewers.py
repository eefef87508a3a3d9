"""Viewers of films, segments and a live channel, who check every byte that they get."""

import contextlib
import http.client
import random
import re
import threading
import time
from collections.abc import Sequence

from servers import KIB, MIB

from .ledger import Ledger
from .members import Member
from .origin import LIVE_PLAYLIST, Library

# Longer than any freeze and stall together.
HANG_SECONDS = 20
READ = 256 * KIB


class Viewer:
    def __init__(self, library: Library, ledger: Ledger, chance: random.Random) -> None:
        self.library, self.ledger, self.chance = library, ledger, chance
        self.paths = sorted(library.files, key=lambda path: (library.files[path].size % 997, path))

    def watch(self, nodes: Sequence[Member], is_live: bool, over: threading.Event) -> None:
        while not over.wait(self.chance.uniform(0, 0.05)):
            node = self.chance.choice(nodes)
            with contextlib.closing(http.client.HTTPConnection("127.0.0.1", node.port, timeout=HANG_SECONDS)) as link:
                for path, span in self.wishes(is_live):
                    if not self.view(link, node.name, path, span):
                        break

    def wishes(self, is_live: bool) -> list[tuple[str, range | None]]:
        if is_live:
            return [(LIVE_PLAYLIST, None), (f"/live/{self.library.newest_live_segment()}.m4s", None)]
        wishes: list[tuple[str, range | None]] = []
        for _ in range(3):
            # A rank of n^u, for a uniform u, follows Zipf's law.
            path = self.paths[int(len(self.paths) ** self.chance.random()) - 1]
            size = self.library.files[path].size
            start = self.chance.randrange(size)
            span = range(start, min(size, start + self.chance.randint(1, 2 * MIB)))
            wishes.append((path, span if self.chance.random() < 0.4 else None))
        return wishes

    def view(self, link: http.client.HTTPConnection, node: str, path: str, span: range | None) -> bool:
        """Tells whether the connection can go on."""
        began, floor, file = time.monotonic(), self.ledger.floors.get(path, 0), self.library.files.get(path)
        generation, what = file.generation if file else 0, f"{path} {span or ''} at {node}"
        try:
            link.request("GET", path, headers={"Range": f"bytes={span.start}-{span.stop - 1}"} if span else {})
            reply = link.getresponse()
            what += f" ({reply.headers['Cache-Status']})"
            if reply.status >= 500:
                raise ConnectionError(reply.read().decode().strip())
            generation = int(reply.headers["Generation"] or -1)
            if generation < floor:
                self.ledger.violate("purged byte", f"{what} is of generation {generation}, not {floor}")
            return self.read(reply, self.library.content(path, generation), span, what)
        except TimeoutError:
            return False
        except (OSError, http.client.HTTPException) as failure:
            # A peer's fate, or the manager's, excuses nothing.
            is_replaced = file is not None and file.generation > generation
            if is_replaced or any(self.ledger.was_disturbed(subject, began) for subject in (node, "origin", path)):
                self.ledger.count("requests that failed visibly, with cause")
            else:
                self.ledger.violate("failure without cause", f"{what}: {failure!r}")
            return False
        finally:
            waited = time.monotonic() - began
            self.ledger.longest_wait = max(self.ledger.longest_wait, waited)
            if waited >= HANG_SECONDS:
                self.ledger.violate("hang", what)

    def read(self, reply: http.client.HTTPResponse, content: memoryview, span: range | None, what: str) -> bool:
        stated = re.sub(r"^bytes |/.*", "", reply.headers["Content-Range"] or "")
        if (reply.status, stated) != ((206, f"{span.start}-{span.stop - 1}") if span else (200, "")):
            self.ledger.violate("wrong byte", f"{what} has status {reply.status} and range {stated!r}")
            return False
        rest, mood = content[span.start : span.stop] if span else content, self.chance.random()
        while chunk := reply.read(READ):
            if chunk != bytes(rest[: len(chunk)]):
                self.ledger.violate("wrong byte", f"{what}, {len(rest)} bytes before the end")
                return False
            rest = rest[len(chunk) :]
            self.ledger.count("bytes verified", len(chunk))
            if mood < 0.03 and rest:
                self.ledger.count("requests that the viewer left")
                return False
            time.sleep(0.05 if mood > 0.97 else 0)
        if reply.length:
            raise http.client.IncompleteRead(b"", reply.length)
        if rest:
            self.ledger.violate("wrong byte", f"{what} looks whole, but lacks {len(rest)} bytes")
        self.ledger.count("requests answered whole")
        return True
