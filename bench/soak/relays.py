"""TCP relays on loopback that can be cut, as a program of their own, where the viewers cannot hold them up.

Each member of the cluster is reached through one relay. All connections come from 127.0.0.1, so a relay asks
Linux which process opened each. The relays carry no UDP, so nodes count no hops. See `network` for the other end.
"""

import asyncio
import contextlib
import enum
import json
import os
import socket
import struct
import sys
from collections.abc import Callable, Mapping
from functools import partial

CHUNK = 256 << 10
# A new process may connect before its id has been announced.
ANNOUNCEMENT_SECONDS = 2
NETLINK_SOCK_DIAG, SOCK_DIAG_BY_FAMILY, NLM_F_REQUEST = 4, 20, 1


class Effect(enum.StrEnum):
    """What a cut does to connections, old and new. Dropped bytes arrive when it heals, as TCP sends them again."""

    DROPS = "drops"
    DROPS_REPLIES = "drops replies"
    RESETS = "resets"


def _inode(port: int, peer_port: int) -> int:
    """The inode of a loopback socket, or 0 if it is closed. See sock_diag(7); /proc/net/tcp is too slow to read."""
    host = socket.inet_aton("127.0.0.1")
    query = struct.pack("=BBxxi", socket.AF_INET, socket.IPPROTO_TCP, -1)
    query += struct.pack("!HH16s16sIq", port, peer_port, host, host, 0, -1)
    with socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, NETLINK_SOCK_DIAG) as kernel:
        kernel.send(struct.pack("=IHH8x", 16 + len(query), SOCK_DIAG_BY_FAMILY, NLM_F_REQUEST) + query)
        reply = kernel.recv(4096)
    is_found = struct.unpack_from("=4xH", reply)[0] == SOCK_DIAG_BY_FAMILY
    return int(struct.unpack_from("=84xI", reply)[0]) if is_found else 0


def _holds(pid: int, inode: int) -> bool:
    """Runs for each new connection, so it builds no paths."""
    with contextlib.suppress(OSError), contextlib.ExitStack() as stack:
        folder, wanted = os.open(f"/proc/{pid}/fd", os.O_RDONLY), f"socket:[{inode}]"
        stack.callback(os.close, folder)
        for descriptor in stack.enter_context(os.scandir(folder)):
            try:
                if os.readlink(descriptor.name, dir_fd=folder) == wanted:
                    return True
            except FileNotFoundError:
                continue
    return False


def _reset(writer: asyncio.StreamWriter) -> None:
    with contextlib.suppress(OSError):
        writer.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
    writer.transport.abort()


class _Relays:
    def __init__(self) -> None:
        self.pids: dict[str, int] = {}
        # Who connects, to whom, and the effect.
        self.cuts: set[tuple[str, str, Effect]] = set()
        self.changed = asyncio.Condition()

    async def until(self, holds: Callable[[], bool]) -> None:
        if not holds():
            async with self.changed:
                await self.changed.wait_for(holds)

    async def obey(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        """Takes a line with the new state, and closes the connection once that is in force."""
        with contextlib.closing(writer):
            if line := await reader.readline():
                self.pids, cuts = json.loads(line)
                self.cuts = {(source, target, Effect(effect)) for source, target, effect in cuts}
                async with self.changed:
                    self.changed.notify_all()

    async def source_of(self, client: asyncio.StreamWriter) -> str:
        async with asyncio.timeout(ANNOUNCEMENT_SECONDS):
            while inode := _inode(client.get_extra_info("peername")[1], client.get_extra_info("sockname")[1]):
                for name, pid in self.pids.items():
                    if _holds(pid, inode):
                        return name
                await asyncio.sleep(0.01)
        raise ConnectionAbortedError

    async def relay(
        self, target: str, port: int, from_client: asyncio.StreamReader, to_client: asyncio.StreamWriter
    ) -> None:
        def is_free_of(*effects: Effect) -> bool:
            return not any((source, target, effect) in self.cuts for effect in effects)

        async def carry(reader: asyncio.StreamReader, writer: asyncio.StreamWriter, *held_by: Effect) -> None:
            while True:
                try:
                    chunk = await reader.read(CHUNK)
                finally:
                    # A cut holds back a close or a reset too.
                    await self.until(partial(is_free_of, *held_by))
                if not chunk:
                    return writer.write_eof()
                writer.write(chunk)
                await writer.drain()

        async def reset_when_cut() -> None:
            await self.until(lambda: not is_free_of(Effect.RESETS))
            raise ConnectionResetError

        writers = [to_client]
        try:
            source = await self.source_of(to_client)
            async with asyncio.TaskGroup() as tasks:
                resetting = tasks.create_task(reset_when_cut())
                await self.until(partial(is_free_of, Effect.DROPS, Effect.RESETS))
                from_server, to_server = await asyncio.open_connection("127.0.0.1", port, limit=CHUNK)
                writers.append(to_server)
                requests = tasks.create_task(carry(from_client, to_server, Effect.DROPS))
                replies = tasks.create_task(carry(from_server, to_client, Effect.DROPS, Effect.DROPS_REPLIES))
                await asyncio.wait((requests, replies))
                resetting.cancel()
        except* OSError:
            for writer in writers:
                _reset(writer)
        finally:
            for writer in writers:
                writer.close()


async def _serve(control: int, ports: Mapping[str, tuple[int, int]]) -> None:
    """`ports` has each member's relay's port, and then its own."""
    relays = _Relays()
    listeners = [
        await asyncio.start_server(partial(relays.relay, name, own), "127.0.0.1", relayed, limit=CHUNK)
        for name, (relayed, own) in ports.items()
    ]
    listeners.append(await asyncio.start_server(relays.obey, "127.0.0.1", control))
    await asyncio.gather(*(listener.serve_forever() for listener in listeners))


if __name__ == "__main__":
    asyncio.run(_serve(*json.loads(sys.argv[1])))
