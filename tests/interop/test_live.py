"""ffmpeg plays streams through a node while they are being made, and decodes what it would from the finished files.

No clock paces a stream. It advances only once its players have shown what came before, so they are at the live edge on
a machine of any speed, and a node that holds bytes back stalls the test.
"""

import contextlib
import re
import shlex
import subprocess
import threading
import unittest
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from urllib.parse import parse_qs, urlsplit

from harness import Handler, node, own_origin
from playing import FFMPEG, TO_CHECKSUMS, checksums, ffmpeg, frames
from servers import (
    Process,
    address,
    environment,
    fetch,
    free_port,
    get,
    nginx_command,
    scratch,
    serving,
    url,
    wait_until,
)

# A segment lasts one second.
SEGMENTS, PARTS_IN_SEGMENT, FRAMES_IN_PART = 8, 4, 5
PARTS, FRAME_RATE, PART_SECONDS = SEGMENTS * PARTS_IN_SEGMENT, PARTS_IN_SEGMENT * FRAMES_IN_PART, 1 / PARTS_IN_SEGMENT
HEAD_START = 2 * PARTS_IN_SEGMENT  # The parts that exist before a player joins.
PLAYERS = 2

# Noise makes every frame unlike the others, a part larger than ffmpeg's buffers, and the recording several slices long.
FILM = f"""
    -f lavfi -i testsrc2=size=320x180:rate={FRAME_RATE}:duration={SEGMENTS},noise=alls=60:allf=t
    -f lavfi -i sine=beep_factor=4:duration={SEGMENTS}
    -c:v libx264 -preset ultrafast -pix_fmt yuv420p -g {FRAMES_IN_PART} -qp 24 -c:a aac
    -hls_time {PART_SECONDS} -hls_playlist_type vod"""
NO_READING_AHEAD = ("-analyzeduration", "500000", "-fpsprobesize", "0", "-threads", "1")


@contextlib.contextmanager
def running_ffmpeg(*arguments: str | Path) -> Iterator[Process]:
    """Its standard input is a pipe."""
    with scratch() as home, (home / "stdout").open("wb") as out, (home / "stderr").open("wb") as err:
        command = [*FFMPEG, *NO_READING_AHEAD, *arguments]
        leader = subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=out, stderr=err, env=environment(), start_new_session=True
        )
        process = Process(leader, home / "stdout", home / "stderr")
        try:
            yield process
        except Exception as failure:
            failure.add_note(f"--- {shlex.join(map(str, command))}\n{process.stderr.read_text()[-2000:]}")
            raise
        finally:
            process.kill()
            with contextlib.suppress(BrokenPipeError):
                leader.stdin.close()


def feed(process: Process, data: bytes) -> None:
    process.leader.stdin.write(data)
    process.leader.stdin.flush()


def player(*source: str) -> contextlib.AbstractContextManager[Process]:
    return running_ffmpeg(*source, "-flush_packets", "1", "-max_interleave_delta", "1", *TO_CHECKSUMS)


def hls_player(port: int, path: str) -> contextlib.AbstractContextManager[Process]:
    return player("-live_start_index", "0", "-i", url(port, path))


def shown(process: Process) -> dict[str, list[str]]:
    return checksums(process.stdout.read_text().rpartition("\n")[0])


def wait_for_pictures(players: Sequence[Process], parts: int) -> None:
    """Wait until each player, still running, has shown that many parts."""
    count = parts * FRAMES_IN_PART
    for one in players:
        one.wait_until(lambda one=one: len(shown(one)["video"]) >= count, f"a player to show {count} pictures")


class Packager:
    """A low-latency HLS stream, of which the first `made` parts exist. It has three playlists.

    `parts.m3u8` gives each part a URL, and `ranges.m3u8` a range of its segment. ffmpeg reads no parts, so
    `early.m3u8` lists each segment as soon as it has its first part.
    """

    def __init__(self, parts: Sequence[bytes]) -> None:
        self.parts, self.made = parts, HEAD_START
        self.changed = threading.Condition()
        self.held: set[tuple[str, int]] = set()  # The kinds of request that came before the part that they needed.

    def make(self, count: int) -> None:
        with self.changed:
            self.made = count
            self.changed.notify_all()

    def wait_for(self, index: int, kind: str) -> bytes:
        with self.changed:
            if index >= self.made:
                self.held.add((kind, index))
            self.changed.wait_for(lambda: index < self.made)
        return self.parts[index]

    def playlist(self, name: str) -> bytes:
        made = self.made
        lines = ["#EXTM3U", "#EXT-X-VERSION:9", "#EXT-X-TARGETDURATION:1", "#EXT-X-MEDIA-SEQUENCE:0"]
        if name != "early":
            lines.append(f"#EXT-X-SERVER-CONTROL:CAN-BLOCK-RELOAD=YES,PART-HOLD-BACK={3 * PART_SECONDS}")
            lines.append(f"#EXT-X-PART-INF:PART-TARGET={PART_SECONDS}")
        for index in range(min(made + 1, PARTS)):
            segment, position = divmod(index, PARTS_IN_SEGMENT)
            whole = ["#EXTINF:1,", f"segment-{segment}.ts"]
            if name == "early":
                lines += whole if position == 0 else []
                continue
            offset = sum(map(len, self.parts[index - position : index]))
            uri = f'URI="part-{index}.ts"' if name == "parts" else f'URI="segment-{segment}.ts"'
            if index == made:
                start = "" if name == "parts" else f",BYTERANGE-START={offset}"
                lines.append(f"#EXT-X-PRELOAD-HINT:TYPE=PART,{uri}{start}")
                continue
            extent = "" if name == "parts" else f',BYTERANGE="{len(self.parts[index])}@{offset}"'
            lines.append(f"#EXT-X-PART:DURATION={PART_SECONDS},INDEPENDENT=YES,{uri}{extent}")
            lines += whole if position == PARTS_IN_SEGMENT - 1 else []
        if made == PARTS:
            lines.append("#EXT-X-ENDLIST")
        return "".join(f"{line}\n" for line in lines).encode()

    def respond(self, request: Handler) -> None:
        target = urlsplit(request.path)
        lasting = {"Cache-Control": "max-age=3600"}
        if target.path.endswith(".m3u8"):
            headers = {"Content-Type": "application/vnd.apple.mpegurl", "Cache-Control": "max-age=1"}
            if wanted := parse_qs(target.query):
                self.wait_for(int(wanted["_HLS_msn"][0]) * PARTS_IN_SEGMENT + int(wanted["_HLS_part"][0]), "reload")
                headers |= lasting
            request.reply(200, headers, self.playlist(Path(target.path).stem))
            return
        kind, number = Path(target.path).stem.split("-")
        headers = {"Content-Type": "video/mp2t", **lasting}
        if kind == "part":
            request.reply(200, headers, self.wait_for(int(number), "hint"))
            return
        request.reply(200, headers, None)
        for position in range(PARTS_IN_SEGMENT):
            chunk = self.wait_for(int(number) * PARTS_IN_SEGMENT + position, "chunk")
            request.wfile.write(b"%x\r\n%b\r\n" % (len(chunk), chunk))
        request.wfile.write(b"0\r\n\r\n")


@contextlib.contextmanager
def packager(parts: Sequence[bytes]) -> Iterator[tuple[Packager, int]]:
    stream = Packager(parts)

    class Origin(Handler):
        def do_GET(self) -> None:
            stream.respond(self)

    with own_origin(Origin) as port:
        try:
            yield stream, port
        finally:
            stream.make(PARTS)  # No request is left waiting.


def follow_parts(port: int, path: str, decoder: Process) -> None:
    """The network half of a low-latency player: it gives `decoder` each part as soon as a blocking reload lists it."""
    playlist, taken, hinted = get(port, path).decode(), 0, {}
    with ThreadPoolExecutor(1) as second_connection:
        while True:
            listed = re.findall(r'#EXT-X-PART:.*URI="(.*?)"(?:,BYTERANGE="(\d+)@(\d+)")?', playlist)
            for uri, length, offset in listed[taken:]:
                if uri in hinted:
                    feed(decoder, hinted.pop(uri).result())
                elif length:
                    response = fetch(port, f"/{uri}", {"Range": f"bytes={offset}-{int(offset) + int(length) - 1}"})
                    assert (response.status, len(response.body)) == (206, int(length)), f"{response.headers}"
                    feed(decoder, response.body)
                else:
                    feed(decoder, get(port, f"/{uri}"))
            taken = len(listed)
            if "#EXT-X-ENDLIST" in playlist:
                break
            if hint := re.search(r'#EXT-X-PRELOAD-HINT:TYPE=PART,URI="([^"]*)"\n', playlist):
                hinted[hint[1]] = second_connection.submit(get, port, f"/{hint[1]}")
            segment, part = divmod(taken, PARTS_IN_SEGMENT)
            playlist = get(port, f"{path}?_HLS_msn={segment}&_HLS_part={part}").decode()
    decoder.leader.stdin.close()


class Live(unittest.TestCase):
    @classmethod
    def setUpClass(cls) -> None:
        home = cls.enterClassContext(scratch())
        ffmpeg(*shlex.split(FILM), home / "film.m3u8")
        cls.parts = [(home / name).read_bytes() for name in re.findall(r".*\.ts", (home / "film.m3u8").read_text())]
        assert len(cls.parts) == PARTS, f"the film has {len(cls.parts)} parts"
        assert min(map(len, cls.parts)) > 128 << 10, "a part is too small"
        cls.film = frames(home / "film.m3u8")
        assert len(set(cls.film["video"])) == PARTS * FRAMES_IN_PART, "the pictures are not all there and distinct"
        assert cls.film["audio"], "the film has no sound"

    def expect_to_end_with(self, players: Sequence[Process], expected: dict[str, list[str]]) -> None:
        for one in players:
            self.assertEqual((one.leader.wait(60), one.stderr.read_text()), (0, ""))
            for kind, decoded in shown(one).items():
                self.assertEqual(decoded, expected[kind], f"wrong {kind} through the node")

    def play_a_recording_as_it_grows(self, *flags: str) -> None:
        with contextlib.ExitStack() as stack:
            root, home, port = stack.enter_context(scratch()), stack.enter_context(scratch()), free_port()
            # As installed, nginx sends no Cache-Control, and does not remember a file's size.
            site = f"""
                types {{ application/vnd.apple.mpegurl m3u8; video/mp2t ts; }}
                server {{ listen {address(port)}; root {root}; open_file_cache off; }}"""
            stack.enter_context(serving(nginx_command(home, site), port))
            edge = stack.enter_context(node(port, *flags))
            playlist = root / "live.m3u8"
            packaging = shlex.split("-c copy -hls_time 1 -hls_playlist_type event -hls_flags single_file")
            recorder = stack.enter_context(running_ffmpeg("-f", "mpegts", "-i", "pipe:", *packaging, playlist))

            def listed() -> int:
                return playlist.read_text().count("#EXT-X-BYTERANGE") if playlist.exists() else 0

            players: list[Process] = []
            for segment in range(SEGMENTS):
                feed(recorder, b"".join(self.parts[segment * PARTS_IN_SEGMENT :][:PARTS_IN_SEGMENT]))
                # The recorder lists a segment once the next has begun.
                recorder.wait_until(lambda count=segment: listed() >= count, "the recorder to list a segment")
                if segment in (2, 4, 6):  # Those who join late read from the start, at a newer ETag.
                    players.append(stack.enter_context(hls_player(edge.port, "/live.m3u8")))
                wait_for_pictures(players, segment * PARTS_IN_SEGMENT - 1)
            self.assertNotIn("#EXT-X-ENDLIST", playlist.read_text())
            recorder.leader.stdin.close()
            self.assertEqual(recorder.leader.wait(60), 0)

            self.assertEqual(sorted(file.name for file in root.iterdir()), ["live.m3u8", "live.ts"])
            recording = frames(playlist)
            self.assertEqual(recording["video"], self.film["video"], "the recording itself decodes wrongly")
            self.expect_to_end_with(players, recording)
            self.assertEqual(frames(url(edge.port, "/live.m3u8")), recording, "a viewer who comes afterwards")

    def test_a_single_file_recording_plays_as_it_grows(self) -> None:
        self.play_a_recording_as_it_grows()

    def test_a_single_file_recording_plays_as_it_grows_despite_a_long_ttl(self) -> None:
        self.play_a_recording_as_it_grows("--default-ttl", "1d", "--playlist-ttl", "1s")

    def broadcast(self, stream: Packager, players: Sequence[Process], *awaited: str) -> None:
        """Make each part once the players have shown all but the newest, and the `awaited` requests are held for it."""
        for index in range(HEAD_START, PARTS):
            wait_for_pictures(players, index - 1)
            # Nobody asks for a segment before its first chunk has been made.
            needed = {(kind, index) for kind in awaited if kind != "chunk" or index % PARTS_IN_SEGMENT}
            wait_until(lambda needed=needed: needed <= stream.held, f"the origin to hold {needed}")
            stream.make(index + 1)
        self.expect_to_end_with(players, self.film)

    def test_segments_play_while_they_are_sent_in_chunks(self) -> None:
        with packager(self.parts) as (stream, origin), node(origin) as edge, contextlib.ExitStack() as stack:
            players = [stack.enter_context(hls_player(edge.port, "/early.m3u8")) for _ in range(PLAYERS)]
            self.broadcast(stream, players, "chunk")
            self.assertIn("; hit", fetch(edge.port, f"/segment-{SEGMENTS - 1}.ts").headers["Cache-Status"])

    def play_parts(self, path: str, *awaited: str) -> None:
        # The threads are joined last, when the node and the decoders that they could wait for are gone.
        with ThreadPoolExecutor(PLAYERS) as threads, contextlib.ExitStack() as stack:
            stream, origin = stack.enter_context(packager(self.parts))
            edge = stack.enter_context(node(origin))
            players = [stack.enter_context(player("-f", "mpegts", "-i", "pipe:")) for _ in range(PLAYERS)]
            followers = [threads.submit(follow_parts, edge.port, path, one) for one in players]
            try:
                self.broadcast(stream, players, *awaited)
            finally:
                for follower in followers:
                    if follower.done():
                        follower.result()

    def test_low_latency_hls_plays_by_blocking_reloads_and_preload_hints(self) -> None:
        self.play_parts("/parts.m3u8", "reload", "hint")

    def test_low_latency_hls_plays_by_ranges_of_unfinished_segments(self) -> None:
        self.play_parts("/ranges.m3u8", "reload")
