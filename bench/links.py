"""Network links with delay, as TCP relays on loopback. They need no privileges and no netem.

A link holds each byte, and each close, for half its round trip. A new connection carries nothing
for one further round trip, as TCP's handshake would have it.

It may limit each connection's rate. It has no slow start, loss or jitter, and it carries no UDP.
`connect` itself returns at once, so a dead server shows as a connection that closes unanswered, not as
one that is refused.
"""

import asyncio
import contextlib
import json
import math
import sys
from collections.abc import Iterator
from dataclasses import astuple, dataclass, field

from servers import Process, free_port, started

CHUNK = 256 << 10
CHUNKS_IN_FLIGHT = 256


@dataclass(frozen=True)
class Link:
    """A way to the server on `target`, entered at `port`."""

    target: int
    rtt: float  # In seconds.
    same_host: str = ""  # A connection from this address is the server's own host's, and is not delayed.
    rate: float = math.inf  # In bytes a second.
    port: int = field(default_factory=free_port)


@contextlib.contextmanager
def relaying(*links: Link) -> Iterator[Process]:
    """Run the links in a process of their own, where the caller's work cannot hold them up."""
    with started([sys.executable, __file__, json.dumps([astuple(link) for link in links])]) as process:
        process.wait_until(process.stdout.read_bytes, "the links to open")
        yield process


async def _carry(
    source: asyncio.StreamReader, sink: asyncio.StreamWriter, delay: float, opens: float, rate: float
) -> None:
    """One direction of a connection, up to its end. Nothing is sent before `opens`."""
    clock = asyncio.get_running_loop().time
    in_flight: asyncio.Queue[tuple[float, bytes]] = asyncio.Queue(CHUNKS_IN_FLIGHT)

    async def take() -> None:
        free = opens
        with contextlib.suppress(OSError):
            while chunk := await source.read(CHUNK):
                free = max(clock(), free) + len(chunk) / rate
                await in_flight.put((free + delay, chunk))
        await in_flight.put((max(clock(), free) + delay, b""))

    taking = asyncio.create_task(take())
    with contextlib.suppress(OSError):
        while True:
            due, chunk = await in_flight.get()
            await asyncio.sleep(due - clock())
            if not chunk:
                sink.write_eof()
                break
            sink.write(chunk)
            await sink.drain()
    taking.cancel()


async def _listen(link: Link) -> asyncio.Server:
    async def relay(from_client: asyncio.StreamReader, to_client: asyncio.StreamWriter) -> None:
        rtt = 0 if to_client.get_extra_info("peername")[0] == link.same_host else link.rtt
        opens = asyncio.get_running_loop().time() + rtt
        with contextlib.closing(to_client):
            try:
                from_server, to_server = await asyncio.open_connection("127.0.0.1", link.target, limit=CHUNK)
            except OSError:
                await asyncio.sleep(rtt)
                return
            with contextlib.closing(to_server):
                await asyncio.gather(
                    _carry(from_client, to_server, rtt / 2, opens, link.rate),
                    _carry(from_server, to_client, rtt / 2, 0, link.rate),
                )

    return await asyncio.start_server(relay, "127.0.0.1", link.port, limit=CHUNK)


async def _serve(links: list[Link]) -> None:
    listeners = [await _listen(link) for link in links]
    print("open", flush=True)
    await asyncio.gather(*(listener.serve_forever() for listener in listeners))


if __name__ == "__main__":
    asyncio.run(_serve([Link(*fields) for fields in json.loads(sys.argv[1])]))
